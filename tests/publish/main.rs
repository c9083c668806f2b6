//! Downloads that are opened as they come, and images that are made to be passed on or rescued.

mod archives;
mod building;
#[path = "../common/mod.rs"]
mod common;
mod outputs;
mod recipe;
mod rescue;
mod shrinking;

use common::{Scratch, noise};

/// A directory with `disk.img`: an MBR, FAT in partition 1 and ext4 in partition 2. Each volume has
/// the files of `tree`.
fn scene() -> Scratch {
    let s = Scratch::new();
    s.write("tree/hello", "hello\n");
    s.write("tree/dir/noise", noise(1, 300 << 10));
    s.write("tree/text", "a line that compresses well\n".repeat(9000));
    s.sh("truncate -s 9M disk.img
          printf 'start=1M,size=3M,type=1\nstart=4M,size=4M\n' | sfdisk -q disk.img
          mkfs.fat --offset 2048 disk.img 3072
          mcopy -s -i disk.img@@1M tree/* ::
          mke2fs -qF -t ext4 -O ^has_journal -b 1024 -d tree -E offset=4194304 disk.img 4M")
        .ok();
    s
}
