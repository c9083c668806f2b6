//! The kernel's cache of names, on a volume that ignores case and on one that does not.

use std::collections::BTreeSet;
use std::fs;

use rustix::fs::{CWD, RenameFlags, renameat_with};

use crate::common::mount::Mount;
use crate::{FORMATS, errno, on_each, scratch_with, session};

fn read(mount: &Mount, name: &str) -> Option<String> {
    fs::read_to_string(mount.path(name)).ok()
}

#[test]
fn no_spelling_outlives_a_change_through_another() {
    on_each(&["fat32"], |mount| {
        let write = |name, text| fs::write(mount.path(name), text).unwrap();
        let rename = |from, to| fs::rename(mount.path(from), mount.path(to)).unwrap();
        let all = || ["long name", "LONG NAME", "Long Name"].map(|name| read(mount, name));
        let each = |text: &str| [(); 3].map(|()| Some(text.to_owned()));
        for _ in 0..20 {
            assert_eq!(all(), [None, None, None]);
            write("long name", "one");
            assert_eq!(all(), each("one"));
            write("other", "two");
            rename("OTHER", "LONG NAME");
            assert_eq!((all(), read(mount, "other")), (each("two"), None));
            rename("Long Name", "other");
            assert_eq!(all(), [None, None, None]);
            rename("other", "long name");
            assert_eq!(all(), each("two"));
            fs::remove_file(mount.path("LONGNA~1")).unwrap();
        }
        mount.sh("mkdir dir; ls dir DIR; rmdir DIR; test ! -e dir").ok();
    });
}

#[test]
fn moving_to_another_spelling_loses_nothing() {
    on_each(&["fat32"], |mount| {
        mount
            .sh("mkdir DIR; echo kept >DIR/FILE; mv DIR dir || true; mv dir/FILE dir/file || true")
            .ok();
        fs::rename(mount.path("DIR"), mount.path("dir")).unwrap();
        fs::rename(mount.path("dir/FILE"), mount.path("DIR/file")).unwrap();
        assert_eq!(mount.sh("cat */*").ok(), "kept\n");
    });
}

#[test]
fn fat_refuses_what_it_cannot_name_or_hold() {
    session(&scratch_with("fat32", 40), "", |mount| {
        assert_eq!(errno(fs::write(mount.path("a:b"), "")), libc::EINVAL);
        assert_eq!(errno(fs::write(mount.path("n".repeat(256)), "")), libc::ENAMETOOLONG);
        fs::write(mount.path("語".repeat(255)), "").unwrap();
        assert_eq!(mount.sh("ls").ok().trim(), "語".repeat(255));
        assert_eq!(errno(std::os::unix::fs::symlink("a", mount.path("b"))), libc::EPERM);
    });
}

#[test]
fn rename_can_exchange_or_refuse_to_replace() {
    on_each(&FORMATS, |mount| {
        mount.sh("mkdir -p a/dir b; echo f >b/file; ls -ai a/dir").ok();
        let rename = |how| renameat_with(CWD, mount.path("a/dir"), CWD, mount.path("b/file"), how);
        assert_eq!(rename(RenameFlags::NOREPLACE), Err(rustix::io::Errno::EXIST));
        rename(RenameFlags::EXCHANGE).unwrap();
        assert_eq!(read(mount, "a/dir").unwrap(), "f\n");
        let listing = rustix::fs::Dir::read_from(fs::File::open(mount.path("b/file")).unwrap());
        let up = listing.unwrap().map(Result::unwrap).find(|entry| entry.file_name() == c"..");
        assert_eq!(up.unwrap().ino(), rustix::fs::stat(mount.path("b")).unwrap().st_ino);
    });
}

#[test]
fn a_listing_is_stable_while_its_directory_changes() {
    on_each(&FORMATS, |mount| {
        let names: BTreeSet<_> = (0..600).map(|n| format!("an old entry, number {n}")).collect();
        fs::create_dir(mount.path("d")).unwrap();
        names.iter().for_each(|name| fs::write(mount.path("d").join(name), "").unwrap());
        let mut seen = Vec::new();
        for entry in fs::read_dir(mount.path("d")).unwrap().map(Result::unwrap) {
            let name = entry.file_name().into_string().unwrap();
            if names.contains(&name) {
                fs::remove_file(entry.path()).unwrap();
                fs::write(mount.path(format!("d/new {}", seen.len())), "").unwrap();
                seen.push(name);
            }
        }
        seen.sort();
        assert!(seen.iter().eq(&names));
    });
}
