//! Volumes that are clean, unclean or damaged, and what `info`, `clone` and the writers do.

use crate::common::{Scratch, noise};
use crate::ntfs3g::{fill, first_cluster, new_volume};

const DELETED: [u8; 4096] = [0xd7; 4096];

/// A volume with one file, and the data of a deleted one in its free space.
fn used_volume() -> Scratch {
    let scratch = new_volume(8, "-L Wíndows");
    scratch.write("file", noise(1, 100_000));
    scratch.write("deleted", DELETED.repeat(8));
    fill(&scratch, "rw", "cp ../file ../deleted .; rm deleted");
    scratch
}

fn holds_deleted_data(scratch: &Scratch, name: &str) -> bool {
    scratch.read(name).chunks(DELETED.len()).any(|cluster| cluster == DELETED)
}

/// The file is still read, with a notice, and a clone keeps every byte.
#[track_caller]
fn assert_distrusted(scratch: &Scratch, notice: &str) {
    let read = scratch.platterfs(&["cat", "ntfs.img", "file"]).exits(0);
    assert!(read.stdout == scratch.read("file"));
    assert!(read.stderr.contains(notice), "{}", read.stderr);
    scratch.platterfs(&["clone", "ntfs.img", "copy.img"]).ok();
    assert!(scratch.read("copy.img") == scratch.read("ntfs.img"));
}

#[test]
fn a_clean_volume_is_described_cloned_without_its_free_space_and_never_written() {
    let scratch = used_volume();
    let before = scratch.read("ntfs.img");
    let info = scratch.platterfs(&["info", "ntfs.img"]).exits(0);
    let serial = scratch.sh("blkid -p -o value -s UUID ntfs.img").ok();
    assert!(info.text().contains("Wíndows") && info.text().contains(serial.trim()));
    assert_eq!(info.stderr, "");

    scratch.platterfs(&["clone", "ntfs.img", "copy.img"]).ok();
    assert!(holds_deleted_data(&scratch, "ntfs.img") && !holds_deleted_data(&scratch, "copy.img"));
    scratch.sh("ntfsfix -n copy.img; ntfscat copy.img file | cmp - file").ok();
    assert!(scratch.read("copy.img").ends_with(&before[..512]), "the backup boot sector is lost");

    scratch.platterfs(&["rm", "ntfs.img", "file"]).fails_with(&["only reads NTFS"]);
    assert!(scratch.read("ntfs.img") == before);
}

#[test]
fn a_dirty_volume_gives_a_notice() {
    let scratch = used_volume();
    // ntfsfix asks Windows for a check by setting the flag.
    scratch.sh("ntfsfix ntfs.img").ok();
    assert_distrusted(&scratch, "marked dirty, so recent changes may be missing");
}

#[test]
fn a_hibernated_windows_gives_a_notice() {
    let scratch = used_volume();
    scratch.sh("printf wake >state; truncate -s 8K state; ntfscp ntfs.img state hiberfil.sys").ok();
    assert_eq!(scratch.platterfs(&["ls", "ntfs.img"]).stderr, "");
    scratch.sh("printf HIBR >state; truncate -s 8K state; ntfscp ntfs.img state hiberfil.sys").ok();
    assert_distrusted(&scratch, "hibernated");
}

#[test]
fn the_newer_restart_page_says_whether_the_log_is_clean() {
    let scratch = used_volume();
    let log = first_cluster(&scratch, 2) * 4096;
    let write_page = |page: u64, lsn: u8, flags: u8| {
        let mut bytes = [0; 512];
        bytes[..4].copy_from_slice(b"RSTR");
        bytes[16..30].copy_from_slice(&[0, 16, 0, 0, 0, 16, 0, 0, 48, 0, 1, 0, 1, 0]);
        bytes[48..64].copy_from_slice(&[lsn, 0, 0, 0, 0, 0, 0, 0, 1, 0, 255, 255, 0, 0, flags, 0]);
        scratch.patch("ntfs.img", log + page * 4096, &bytes);
    };
    write_page(0, 1, 0);
    write_page(1, 2, 2);
    assert_eq!(scratch.platterfs(&["ls", "ntfs.img"]).stderr, "");
    write_page(0, 3, 0);
    assert_distrusted(&scratch, "$LogFile");
}

#[test]
fn backups_stand_in_for_the_boot_sector_and_the_first_record() {
    let scratch = used_volume();
    scratch.patch("ntfs.img", 0, &[0; 512]);
    assert_distrusted(&scratch, "boot sector");

    let scratch = used_volume();
    scratch.patch("ntfs.img", 4 * 4096 + 510, b"!!");
    assert_distrusted(&scratch, "$MFTMirr");
}

#[test]
fn a_bitmap_that_frees_clusters_in_use_is_not_believed() {
    let scratch = used_volume();
    scratch.patch(
        "ntfs.img",
        first_cluster(&scratch, 6) * 4096 + first_cluster(&scratch, 64) / 8,
        &[0],
    );
    let clone = scratch.platterfs(&["clone", "ntfs.img", "copy.img"]).exits(0);
    assert!(clone.stderr.contains("$Bitmap"), "{}", clone.stderr);
    assert!(scratch.read("copy.img") == scratch.read("ntfs.img"));
}

#[test]
fn a_record_that_was_reused_is_not_shown_under_its_old_name() {
    let scratch = used_volume();
    scratch.patch("ntfs.img", 4 * 4096 + 64 * 1024 + 16, &[9, 0]);
    scratch.platterfs(&["cat", "ntfs.img", "file"]).fails_with(&["MFT record 64"]);
    scratch.platterfs(&["get", "ntfs.img", "/", "out"]).fails_with(&["MFT record 64"]);
}
