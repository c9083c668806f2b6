//! The commands that need no mount, and the library, judged by outside tools.

#[path = "../common/mod.rs"]
mod common;

/// Makes a test of `$test(format)` for each of the three main formats.
macro_rules! on_every_format {
    ($($test:ident),* $(,)?) => {$(
        mod $test {
            #[test]
            fn fat32() {
                super::$test("fat32");
            }

            #[test]
            fn ext2() {
                super::$test("ext2");
            }

            #[test]
            fn ext4() {
                super::$test("ext4");
            }
        }
    )*};
}

mod archives;
mod build;
mod check;
mod clone;
mod container_damage;
mod containers;
mod copy;
mod defrag;
mod desktop;
mod edits;
mod hostile;
mod library;
mod mkfs;
mod mkfs_bounds;
mod new_files;
mod opening;
mod owners;
mod partitions;
mod posix;
mod put;
mod recipes;
mod resize;
mod resize_neighbours;
mod tree;
mod trim;

use common::{Scratch, noise};

/// A scratch folder with a tree `src` that any format can hold, and an empty `disk.img`.
fn scene(format: &str) -> Scratch {
    let scratch = Scratch::new();
    scratch.write("src/hello.txt", "hello\n");
    scratch.write("src/empty", "");
    scratch.write("src/.hidden", "dot");
    scratch.write("src/a dir, with ünïcode/日本語のファイル.bin", noise(1, 70_000));
    scratch.write("src/deep/er/big.bin", noise(2, 2_500_001));
    scratch.sh("mkdir src/nothing; find src -exec touch -d '2001-02-03 04:05:06' {} +").ok();
    scratch.make_image("disk.img", format, 40);
    scratch
}

/// Has mtools or debugfs copy all of an image into the new folder `dest`.
fn extract(scratch: &Scratch, format: &str, image: &str, dest: &str) {
    scratch
        .sh(&match format.starts_with("fat") {
            true => format!("mkdir {dest}; mcopy -s -m -i {image} '::*' {dest}"),
            false => format!(
                "mkdir {dest}; debugfs -R 'rdump / {dest}' {image}; rmdir {dest}/lost+found"
            ),
        })
        .ok();
}

/// Asserts that two trees have the same names, bytes and times of files.
#[track_caller]
fn assert_same(scratch: &Scratch, a: &str, b: &str) {
    scratch.tool("diff", &["-r", "--no-dereference", a, b]).ok();
    let times =
        |dir| scratch.sh(&format!("cd {dir}; find . -type f -printf '%p %Ts\\n' | sort")).ok();
    assert_eq!(times(a), times(b));
}

fn digest(scratch: &Scratch, name: &str) -> u32 {
    crc32fast::hash(&scratch.read(name))
}
