//! Real mounts, used as people use them and judged by outside tools.

#[path = "../common/mod.rs"]
mod common;

mod caches;
mod calls;
mod cpm;
mod discs;
mod files;
mod full_host;
mod lifecycle;
mod mirror;
mod names;
mod posix;
mod programs;
mod run;
mod system;
mod unmounting;
mod users;
mod whole_disks;

use common::Scratch;
use common::mount::Mount;

const FORMATS: [&str; 3] = ["fat32", "ext2", "ext4"];
const IMAGE: &str = "disk.img";

fn scratch_with(format: &str, mebibytes: u64) -> Scratch {
    let scratch = Scratch::new();
    scratch.make_image(IMAGE, format, mebibytes);
    if format.starts_with("ext") && !common::is_root() {
        scratch.sh("mke2fs -qF -t $(blkid -po value -s TYPE disk.img) -E root_owner disk.img").ok();
    }
    scratch
}

/// Runs `work` on a mount of the scratch folder's image, which must then check clean.
#[track_caller]
fn session(scratch: &Scratch, options: &str, work: impl FnOnce(&Mount)) {
    let mount = Mount::new(&scratch.path(IMAGE), options);
    work(&mount);
    mount.unmount();
    scratch.assert_clean(IMAGE);
}

/// Runs `work` on a new volume of each format, with the writeback cache and without.
fn on_each(formats: &[&str], work: impl Fn(&Mount)) {
    for format in formats {
        for options in ["writeback", "nowriteback"] {
            eprintln!("{format}, {options}");
            session(&scratch_with(format, 64), options, &work);
        }
    }
}

/// A file's content, as mtools or debugfs reads it.
#[track_caller]
fn outside_read(scratch: &Scratch, image: &str, format: &str, path: &str) -> Vec<u8> {
    let read = match format.starts_with("fat") {
        true => scratch.tool("mtype", &["-i", image, &format!("::{path}")]),
        false => scratch.tool("debugfs", &["-R", &format!("cat {path}"), image]),
    };
    read.stdout
}

#[track_caller]
fn errno<T>(result: std::io::Result<T>) -> i32 {
    result.err().and_then(|error| error.raw_os_error()).expect("the call should fail")
}
