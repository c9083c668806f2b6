//! XFS volumes that mkfs.xfs made and the kernel aged, judged by the kernel.

#[path = "../common/mod.rs"]
mod common;

mod damage;
mod log;
mod reading;

use common::Scratch;
use common::aging::{Work, age};
use common::kernel::KernelMount;
use common::mount::Mount;
use common::trees::{Aspects, Tree};

/// The name of the image in each test's scratch directory.
const IMAGE: &str = "xfs.img";

/// Makes a sparse volume. The variables make mkfs.xfs accept less than 300 MiB.
fn new_volume(flags: &str) -> Scratch {
    let scratch = Scratch::new();
    let mkfs = "TEST_DIR=1 TEST_DEV=1 QA_CHECK_FS=1 mkfs.xfs -q";
    scratch.sh(&format!("truncate -s 160M {IMAGE}; {mkfs} {flags} {IMAGE}")).ok();
    scratch
}

/// `nouuid` lets a volume and its copy be mounted at once.
fn kernel_mount(scratch: &Scratch, image: &str, options: &str) -> KernelMount {
    KernelMount::with(&scratch.path(image), "xfs", &format!("nouuid,{options}"))
}

/// Runs a script while the kernel has the volume mounted on `xfs.kernel`.
fn with_kernel(scratch: &Scratch, script: &str) -> String {
    let _mount = kernel_mount(scratch, IMAGE, "noatime");
    scratch.sh(script).ok()
}

fn aged_volume(flags: &str, seed: u64, steps: usize) -> Scratch {
    let scratch = new_volume(flags);
    age(&kernel_mount(&scratch, IMAGE, "noatime").dir, seed, steps, Work::all());
    scratch
}

/// Compares our mount with the kernel's in every aspect, and returns the number of names. Ours is
/// read first, since the kernel writes to a volume whose log is dirty.
#[track_caller]
fn assert_same_as_kernel(scratch: &Scratch, image: &str) -> usize {
    let mount = Mount::new(&scratch.path(image), "");
    let ours = Tree::read(&mount.dir, Aspects::all());
    mount.unmount();
    ours.assert_equals(&Tree::read(&kernel_mount(scratch, image, "noatime").dir, Aspects::all()))
}
