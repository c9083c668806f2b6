use std::fs::File;
use std::ops::ControlFlow;
use std::path::Path;
use std::process::Command;
use std::sync::Arc;

use super::*;
use crate::device::testing::{Memory, Recorder};
use crate::device::{FileDevice, SECTOR, Window};

const MIB: u64 = 1 << 20;

/// Our name for a format, and the command that makes the sparse file `image` into one.
const TOOLS: &[(&str, &str)] = &[
    ("vfat", "mkfs.fat -F32 -s1 image"),
    ("vfat", "mkfs.fat -F12 -S4096 image"),
    ("exfat", "mkfs.exfat image"),
    ("ext", "mke2fs -qF -t ext4 -L root image"),
    ("ext", "mke2fs -qF -t ext2 -b4096 -g1024 image"),
    ("jbd", "mke2fs -qF -O journal_dev -b4096 -L log image 4M"),
    ("xfs", "TEST_DIR=1 TEST_DEV=1 QA_CHECK_FS=1 mkfs.xfs -q -L red image"),
    ("btrfs", "mkfs.btrfs -qM -L butter image"),
    ("ntfs", "mkfs.ntfs -qQF -L Wíndows image"),
    ("udf", "mkudffs image"),
    ("swap", "mkswap -q -L spare image"),
    ("swap", "mkswap -q -p 65536 image"),
    ("erofs", "mkfs.erofs --quiet image tree"),
    ("squashfs", "mksquashfs tree image -quiet -no-progress -noappend"),
    ("cramfs", "mkfs.cramfs -n packed tree image"),
    ("iso9660", "genisoimage -quiet -J -V DISC -o image tree"),
    ("luks", "cryptsetup luksFormat -q --type luks1 --pbkdf-force-iterations 1000 image tree/file"),
    ("DM_verity_hash", "veritysetup format tree/file image"),
];

fn shell(folder: &Path, script: &str) -> String {
    let script = format!("PATH=$PATH:/usr/sbin:/sbin; export LC_ALL=C.UTF-8; {script}");
    let output = Command::new("sh").args(["-ec", &script]).current_dir(folder).output().unwrap();
    assert!(output.status.success(), "{script}: {}", String::from_utf8_lossy(&output.stderr));
    String::from_utf8(output.stdout).unwrap().trim().into()
}

fn names(found: &[Found]) -> Vec<&'static str> {
    found.iter().map(|found| found.signature.name).collect()
}

fn starts(device: &dyn Device, range: Range<u64>) -> Vec<(u64, &'static str)> {
    let mut starts = Vec::new();
    let mut visit = |start, found: Found| {
        starts.push((start, found.signature.name));
        ControlFlow::Continue(())
    };
    search(device, range, &mut visit).unwrap();
    starts
}

fn noise(seed: u64, len: u64) -> Vec<u8> {
    let mut bytes = vec![0; len as usize];
    fastrand::Rng::with_seed(seed).fill(&mut bytes);
    bytes
}

#[test]
fn the_tools_images_are_read_as_blkid_reads_them_and_found_once() {
    const START: u64 = MIB + 3 * SECTOR as u64;
    let folder = tempfile::tempdir().unwrap();
    let folder = folder.path();
    std::fs::create_dir(folder.join("tree")).unwrap();
    std::fs::write(folder.join("tree/file"), noise(1, 64 << 10)).unwrap();
    for (name, command) in TOOLS {
        shell(folder, &format!("rm -f image; truncate -s 40M image; {command}"));
        shell(
            folder,
            &format!("dd if=image of=disk bs=32K conv=sparse oflag=seek_bytes seek={START}"),
        );
        let disk = Arc::new(FileDevice::new(File::open(folder.join("disk")).unwrap()).unwrap());
        let found = identify(&Window::new(disk.clone(), START, u64::MAX)).unwrap();
        assert_eq!(names(&found), [*name], "{command}");
        let blkid = |tag: &str| shell(folder, &format!("blkid -p -o value -s {tag} image"));
        if *name != "udf" {
            assert_eq!(String::from_utf8_lossy(&found[0].label), blkid("LABEL"), "{command}");
            assert_eq!(found[0].uuid, blkid("UUID"), "{command}");
        }
        let magic = format!("{:#x}", found[0].magic.start);
        let erased = shell(folder, "wipefs --no-act --noheadings -O OFFSET image");
        assert!(erased.split_whitespace().any(|at| at == magic), "{command}: {magic} {erased}");
        assert!(found[0].size.is_none_or(|size| size <= disk.size() - START), "{command}");
        assert_eq!(starts(&*disk, 0..u64::MAX), [(START, *name)], "{command}");
        assert_eq!(starts(&*disk, START..START + 1), [(START, *name)], "{command}");
        assert_eq!(starts(&*disk, 0..START), [], "{command}");
        std::fs::remove_file(folder.join("disk")).unwrap();
    }
}

#[test]
fn every_type_of_blkid_has_a_row() {
    for theirs in shell(Path::new("/"), "blkid -k").lines() {
        let ours = match theirs {
            "LVM2_member" => "lvm",
            "crypto_LUKS" => "luks",
            "BitLocker" => "bitlocker",
            "squashfs3" => "squashfs",
            "ext2" | "ext3" | "ext4" | "ext4dev" => "ext",
            same => same,
        };
        assert!(rows().any(|row| row.signature.name == ours), "{theirs}");
    }
}

#[test]
fn noise_and_uniform_bytes_are_nothing() {
    let disk = Arc::new(Memory::from_bytes(&noise(2, 8 * MIB)));
    assert_eq!(starts(&*disk, 0..u64::MAX), []);
    for start in (0..100).map(|step| step * 4099) {
        assert_eq!(identify(&Window::new(disk.clone(), start, 5 * MIB)).unwrap(), []);
    }
    for byte in [0, 0xe5, 0xf6, 0xff] {
        let disk = Memory::from_bytes(&vec![byte; MIB as usize]);
        assert_eq!(describe_content(&disk, 0..MIB).unwrap(), None);
    }
}

/// The magic number is in its place, so that the row's check runs on hostile fields.
#[test]
fn no_header_causes_a_panic_and_no_short_magic_number_counts_alone() {
    let backgrounds = [noise(3, 8192), vec![0xff; 8192], vec![0; 8192]];
    for row in rows() {
        let at = row.places[0].resolve(4 * MIB).unwrap();
        for (offset, magic) in row.magics {
            for background in &backgrounds {
                let disk = Memory::new(4 * MIB);
                disk.write_at(at, &background[..(4 * MIB - at).min(8192) as usize]).unwrap();
                disk.write_at(at + offset, magic).unwrap();
                row.examine(&Probe::new(&disk, 0..4 * MIB).searching(), at);
                let found = row.examine(&Probe::new(&disk, 0..4 * MIB), at);
                assert!(magic.len() > 2 || found.is_none(), "{found:?}");
            }
        }
    }
}

#[test]
fn a_short_device_is_no_error_but_a_failed_read_is() {
    for size in [0, 1, 511, 513, 4097, 70_000] {
        let disk = Memory::from_bytes(&noise(4, size));
        assert_eq!(identify(&disk).unwrap(), []);
        assert_eq!(starts(&disk, 0..u64::MAX), []);
    }
    let disk = Recorder::new(Arc::new(Memory::new(8 * MIB)));
    disk.record.lock().faults.unreadable = 8 * MIB - 1..8 * MIB;
    assert!(identify(&disk).is_err());
}

#[test]
fn both_ends_are_reported_but_the_head_is_read_alone() {
    let disk = Recorder::new(Arc::new(Memory::new(8 * MIB)));
    disk.write_at(0, b"hsqs").unwrap();
    disk.write_at(8 * MIB - 1024, b"Intel Raid ISM Cfg Sig. 1.0.00").unwrap();
    let found = identify(&disk).unwrap();
    assert_eq!(names(&found), ["isw_raid_member", "squashfs"]);
    assert_eq!(found[0].magic, 8 * MIB - 1024..8 * MIB - 1000);
    assert!(disk.record.lock().reads <= 30);
    disk.record.lock().faults.unreadable = MIB..8 * MIB;
    assert_eq!(names(&identify_head(&disk).unwrap()), ["squashfs"]);
}
