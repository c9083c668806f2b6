//! XFS volumes that mkfs.xfs made and the kernel aged, judged by the kernel.

#[path = "../common/mod.rs"]
mod common;

use common::Scratch;
use common::aging::{Work, age};
use common::kernel::KernelMount;
use common::trees::{Aspects, Tree};

#[test]
fn the_kernel_agrees_with_itself() {
    let scratch = Scratch::new();
    scratch.sh("truncate -s 300M a.img; mkfs.xfs -q a.img").ok();
    let image = scratch.path("a.img");
    age(&KernelMount::with(&image, "xfs", "noatime").dir, 1, 300, Work::all());
    let read = || Tree::read(&KernelMount::with(&image, "xfs", "ro").dir, Aspects::all());
    assert!(read().assert_equals(&read()) > 300);
}
