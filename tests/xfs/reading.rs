//! Clean volumes.

use std::fs;

use crate::common::differential::seeds;
use crate::common::mount::Mount;
use crate::common::trees::{Aspects, Tree};
use crate::{IMAGE, aged_volume, assert_same_as_kernel, kernel_mount, new_volume, with_kernel};

/// The flags of mkfs.xfs, which the seeds take in turn.
const VARIANTS: [&str; 4] = [
    "",
    "-b size=1024 -n size=8192 -i nrext64=1 -m rmapbt=1 -d agcount=5",
    "-s size=4096 -i size=2048,sparse=0 -m bigtime=0,reflink=0,finobt=0",
    "-b size=2048 -n size=65536 -d su=64k,sw=2",
];

#[test]
fn aged_volumes_match_the_kernel() {
    for seed in seeds(0..3) {
        let flags = VARIANTS[seed as usize % VARIANTS.len()];
        println!("seed {seed}: {flags}");
        assert!(assert_same_as_kernel(&aged_volume(flags, seed, 150), IMAGE) > 20);
    }
}

#[test]
fn deep_trees_of_extents_and_attributes_match_the_kernel() {
    let scratch = new_volume("-b size=1024");
    let mount = kernel_mount(&scratch, IMAGE, "noatime");
    let path = mount.dir.join("striped");
    fs::write(&path, crate::common::noise(1, 6 << 20)).unwrap();
    let file = fs::File::options().write(true).open(&path).unwrap();
    let punch = rustix::fs::FallocateFlags::PUNCH_HOLE | rustix::fs::FallocateFlags::KEEP_SIZE;
    for index in 0..3000 {
        rustix::fs::fallocate(&file, punch, index * 2048, 1024).unwrap();
    }
    // Two files take turns, so that their attribute blocks are not contiguous.
    let other = fs::File::create(mount.dir.join("other")).unwrap();
    for (index, file) in (0..1500).zip([&file, &other].into_iter().cycle()) {
        let flags = rustix::fs::XattrFlags::empty();
        rustix::fs::fsetxattr(file, format!("user.{index}"), &[index as u8; 200], flags).unwrap();
    }
    std::os::unix::fs::symlink("x/".repeat(510), mount.dir.join("two blocks")).unwrap();
    drop((file, other, mount));
    let print = ["-r", "-c", "path /striped", "-c", "print", IMAGE];
    let inode = scratch.tool("xfs_db", &print).ok();
    assert!(inode.contains("u3.bmbt.level = 2") && inode.contains("a.bmbt.level"), "{inode}");
    assert_eq!(assert_same_as_kernel(&scratch, IMAGE), 4);
}

#[test]
fn names_with_one_hash_are_all_found() {
    let scratch = new_volume("-b size=1024");
    let mount = kernel_mount(&scratch, IMAGE, "noatime");
    fs::write(mount.dir.join("file"), "").unwrap();
    // The hash rotates by seven bits a byte, so these two pairs of bytes are alike to it.
    for bits in 0..1024 {
        let pairs = (0..10).flat_map(|bit| [[b'b', b'a'], [b'c', b'a' ^ 0x80]][bits >> bit & 1]);
        let name: std::ffi::OsString = std::os::unix::ffi::OsStringExt::from_vec(pairs.collect());
        fs::hard_link(mount.dir.join("file"), mount.dir.join(name)).unwrap();
    }
    drop(mount);
    // A listing would fill the kernel's cache of names, so each is looked up without one.
    let judge = kernel_mount(&scratch, IMAGE, "ro");
    let names: Vec<_> =
        fs::read_dir(&judge.dir).unwrap().map(|it| it.unwrap().file_name()).collect();
    drop(judge);
    let ours = Mount::new(&scratch.path(IMAGE), "");
    assert_eq!(names.iter().filter(|name| ours.path(name).is_file()).count(), 1025);
    assert!(!ours.path("ba".repeat(11)).exists());
}

#[test]
fn a_lookup_in_a_large_directory_reads_little() {
    let scratch = new_volume("");
    let mount = kernel_mount(&scratch, IMAGE, "noatime");
    fs::write(mount.dir.join("file"), "found").unwrap();
    for index in 0..15_000 {
        fs::hard_link(mount.dir.join("file"), mount.dir.join(format!("{index:0200}"))).unwrap();
    }
    assert!(mount.dir.metadata().unwrap().len() > 3 << 20);
    drop(mount);
    let ours = Mount::new(&scratch.path(IMAGE), "");
    let bytes_read = || -> u64 {
        let counters = fs::read_to_string(format!("/proc/{}/io", ours.pid())).unwrap();
        counters.split_whitespace().nth(1).unwrap().parse().unwrap()
    };
    let before = bytes_read();
    assert_eq!(fs::read(ours.path(format!("{:0200}", 7777))).unwrap(), b"found");
    assert!(bytes_read() - before < 100 << 10, "{} bytes", bytes_read() - before);
}

/// The kernel no longer mounts version 4, so the judge is the input of mkfs.xfs and xfs_db.
#[test]
fn version_4_holds_what_mkfs_put_there() {
    let scratch = crate::common::Scratch::new();
    let noise = crate::common::noise(4, 70_000);
    scratch.write("data", &noise);
    let target = "t".repeat(900);
    let names: String = (0..400).map(|it| format!("Entry{it} ---600 0 0 /dev/null\n")).collect();
    scratch.write(
        "prototype",
        format!(
            "boot\n0 0\nd--755 0 0\ndata -u-754 7 8 data\nlink l--777 0 0 {target}\n\
             disk b--660 0 6 8 17\nmany d--755 0 0\n{names}$\n$\n"
        ),
    );
    for flags in ["", "-b size=512 -n ftype=0,version=ci"] {
        scratch
            .sh(&format!(
                "rm -f {IMAGE}; truncate -s 300M {IMAGE}
                mkfs.xfs -q -m crc=0 {flags} -p prototype {IMAGE}
                xfs_db -x -c 'path /data' -c 'attr_set -v 9000 large' {IMAGE}"
            ))
            .ok();
        let ours = Mount::new(&scratch.path(IMAGE), "");
        assert!(fs::read(ours.path("data")).unwrap() == noise);
        assert_eq!(fs::read_link(ours.path("link")).unwrap().to_str(), Some(&*target));
        let shown = ours.sh("stat -c '%A %u %g %t %T' data disk; find many -type f | wc -l").ok();
        assert_eq!(shown, "-rwsr-xr-- 7 8 0 0\nbrw-rw---- 0 6 8 11\n400\n");
        assert_eq!(ours.sh("getfattr --only-values -n user.large data").ok(), "v".repeat(9000));
        assert_eq!(ours.path("MANY/eNTRY321").exists(), flags.contains("version=ci"));
    }
}

#[test]
fn clone_leaves_out_free_space_and_keeps_every_file() {
    let scratch = aged_volume("", 9, 60);
    scratch.write("old", crate::common::noise(2, 24 << 20));
    with_kernel(&scratch, "cp old xfs.kernel/; sync -f xfs.kernel; rm xfs.kernel/old");
    scratch.platterfs(&["clone", IMAGE, "copy.img"]).ok();
    let sizes = scratch.sh(&format!("stat -c %b {IMAGE} copy.img")).ok();
    let sizes: Vec<u64> = sizes.lines().map(|line| line.parse::<u64>().unwrap() * 512).collect();
    assert!(sizes[1] + (20 << 20) < sizes[0], "{sizes:?}");
    scratch.tool("xfs_repair", &["-n", "copy.img"]).ok();
    let read = |image| Tree::read(&kernel_mount(&scratch, image, "ro").dir, Aspects::all());
    read("copy.img").assert_equals(&read(IMAGE));
}

#[test]
fn info_agrees_with_blkid_after_the_uuid_changes_and_writing_is_refused() {
    let scratch = new_volume("-L root");
    with_kernel(&scratch, "mkdir xfs.kernel/dir; (cd xfs.kernel/dir; seq 200 | xargs touch)");
    scratch.tool("xfs_admin", &["-U", "generate", IMAGE]).ok();
    let uuid = scratch.tool("blkid", &["-p", "-o", "value", "-s", "UUID", IMAGE]).ok();
    let info = scratch.platterfs(&["info", IMAGE]).ok();
    for word in [uuid.trim(), "root", "xfs", "meta_uuid"] {
        assert!(info.contains(word), "{word}: {info}");
    }
    let listing = scratch.platterfs(&["ls", IMAGE, "/dir"]).exits(0);
    assert_eq!((listing.text().lines().count(), &*listing.stderr), (200, ""));
    scratch.platterfs(&["mkdir", IMAGE, "/new"]).fails_with(&["only reads XFS"]);
}
