//! The public interface of the library.

use std::io::{self, ErrorKind, Read, Seek, SeekFrom, Write};
use std::time::{Duration, UNIX_EPOCH};

use platterfs::{MemoryImage, MkfsOptions, OpenOptions, Volume};

use crate::common::{Scratch, noise};
use crate::{extract, scene};

on_every_format!(
    files_are_read_by_path,
    a_volume_is_made_and_changed,
    memory_gives_the_same_bytes_every_time
);

fn files_are_read_by_path(format: &str) {
    let s = scene(format);
    s.platterfs(&["put", "disk.img", "src", "/"]).ok();
    let volume = Volume::open(s.path("disk.img")).unwrap();
    assert_eq!(volume.read("/src/hello.txt").unwrap(), b"hello\n");
    assert_eq!(volume.read_dir("src/deep/er/..").unwrap(), ["er"]);
    let (mut file, mut tail) = (volume.open_file("src/deep/er/big.bin").unwrap(), Vec::new());
    assert_eq!(file.seek(SeekFrom::End(-1001)).unwrap(), 2_499_000);
    file.read_to_end(&mut tail).unwrap();
    assert_eq!(tail, s.read("src/deep/er/big.bin")[2_499_000..]);
    assert_eq!(volume.read("nope").unwrap_err().kind(), ErrorKind::NotFound);
    assert_eq!(volume.read("src").unwrap_err().kind(), ErrorKind::IsADirectory);
    assert_eq!(volume.read_dir("src/empty").unwrap_err().kind(), ErrorKind::NotADirectory);
    assert_eq!(Volume::open(s.path("src/hello.txt")).unwrap_err().kind(), ErrorKind::Unsupported);
    assert!(Volume::open_partition(s.path("disk.img"), 1).is_err());
    std::thread::scope(|scope| {
        scope.spawn(|| assert_eq!(volume.read("src/.hidden").unwrap(), b"dot"));
    });
}

/// Every public item of 0.1.0, used in ways that a careless addition would break.
#[test]
fn programs_for_the_first_release_still_compile_and_work() {
    fn is_shareable<T: Send + Sync + Unpin + std::fmt::Debug>() {}
    is_shareable::<Volume>();
    is_shareable::<platterfs::File<'_>>();
    let _: fn() -> std::process::ExitCode = platterfs::run_command_line;

    let s = scene("fat16");
    s.platterfs(&["put", "disk.img", "src/hello.txt", "/"]).ok();
    let volume: io::Result<Volume> = Volume::open(s.path("disk.img"));
    let volume = volume.unwrap();
    let names: Vec<std::ffi::OsString> = volume.read_dir("/").unwrap();
    let bytes: Vec<u8> = volume.read(&names[0]).unwrap();
    let (mut file, mut head): (platterfs::File<'_>, _) =
        (volume.open_file("hello.txt").unwrap(), vec![]);
    // With `Write` in scope, this is ambiguous if `File` ever implements it.
    file.by_ref().take(2).read_to_end(&mut head).unwrap();
    assert_eq!((&bytes[..], &head[..]), (&b"hello\n"[..], &b"he"[..]));
    assert_eq!(file.stream_position().unwrap(), 2);
    assert!(Volume::open_partition(s.path("disk.img"), 1u32).is_err());
    assert_eq!(volume.write("new", "").unwrap_err().kind(), ErrorKind::ReadOnlyFilesystem);
}

fn edit(volume: &Volume) {
    volume.create_dir_all("/a/b/c").unwrap();
    let mut file = volume.create_file("a/b/big").unwrap();
    file.write_all(&noise(1, 3_000_000)).unwrap();
    file.seek(SeekFrom::End(-4)).unwrap();
    file.write_all(b"the end").unwrap();
    file.set_len(3_000_010).unwrap();
    drop(file);
    volume.write("old", "a longer text").unwrap();
    volume.write("old", "short").unwrap();
    volume.write("a/new", "replaced").unwrap();
    volume.rename("old", "a/new").unwrap();
    volume.open_file_mut("a/new").unwrap().write_all(b"S").unwrap();
    volume.create_dir_all("gone/too").unwrap();
    volume.write("gone/too/file", "x").unwrap();
    volume.write("junk", "x").unwrap();
    volume.remove_file("junk").unwrap();
    volume.remove_dir_all("gone").unwrap();
    volume.remove_dir("a/b/c").unwrap();
}

#[track_caller]
fn assert_edited(s: &Scratch, format: &str, image: &str) {
    s.assert_clean(image);
    extract(s, format, image, "out");
    assert_eq!(s.sh("cd out; find . | sort | xargs").ok(), ". ./a ./a/b ./a/b/big ./a/new\n");
    let big = [&noise(1, 3_000_000)[..2_999_996], b"the end", &[0; 7]].concat();
    assert!(s.read("out/a/b/big") == big);
    assert_eq!(s.read("out/a/new"), b"Short");
}

fn a_volume_is_made_and_changed(format: &str) {
    let s = Scratch::new();
    let volume = MkfsOptions::new(format).size(40 << 20).create(s.path("disk.img")).unwrap();
    edit(&volume);
    let kind = |outcome: io::Result<()>| outcome.unwrap_err().kind();
    assert_eq!(kind(volume.create_dir("a")), ErrorKind::AlreadyExists);
    assert_eq!(kind(volume.remove_dir("a")), ErrorKind::DirectoryNotEmpty);
    assert_eq!(kind(volume.remove_file("a")), ErrorKind::IsADirectory);
    assert_eq!(kind(volume.remove_dir_all("a/new")), ErrorKind::NotADirectory);
    assert_eq!(kind(volume.write("a", "")), ErrorKind::IsADirectory);
    assert_eq!(kind(volume.rename("a", "a/b/a")), ErrorKind::InvalidInput);
    assert_eq!(kind(volume.write("huge", vec![1; 50 << 20])), ErrorKind::StorageFull);
    volume.remove_file("huge").unwrap();
    volume.close().unwrap();
    assert_edited(&s, format, "disk.img");
    assert!(MkfsOptions::new(format).create(s.path("disk.img")).is_err());
    s.assert_clean("disk.img");
}

fn memory_gives_the_same_bytes_every_time(format: &str) {
    let make = || {
        let image = MemoryImage::new(40 << 20);
        let mut options = MkfsOptions::new(format);
        options.fixed_time(UNIX_EPOCH + Duration::from_secs(1_700_000_000));
        let volume = options.create_in_memory(&image).unwrap();
        edit(&volume);
        let second = OpenOptions::new().open_memory(&image);
        assert_eq!(second.unwrap_err().kind(), ErrorKind::ResourceBusy);
        volume.close().unwrap();
        assert!(options.create_in_memory(&image).is_err());
        image.into_vec()
    };
    let (s, bytes) = (Scratch::new(), make());
    assert!(bytes == make());
    s.write("disk.img", bytes);
    assert_edited(&s, format, "disk.img");
}

#[test]
fn a_partition_is_made_and_changed_alone() {
    let s = Scratch::new();
    s.sh("truncate -s 20M disk.img; printf ',8M\\n,8M\\n' | sfdisk -q disk.img").ok();
    let before = s.read("disk.img");
    let image = MemoryImage::from(before.clone());
    MkfsOptions::new("ext4").partition(2).create(s.path("disk.img")).unwrap().close().unwrap();
    MkfsOptions::new("ext4").partition(2).create_in_memory(&image).unwrap().close().unwrap();
    let mut options = OpenOptions::new();
    options.partition(2).write(true);
    // Dropping a volume saves it too.
    edit(&options.open(s.path("disk.img")).unwrap());
    edit(&options.open_memory(&image).unwrap());
    for after in [s.read("disk.img"), image.into_vec()] {
        assert!(after[..9 << 20] == before[..9 << 20] && after[17 << 20..] == before[17 << 20..]);
        let s = Scratch::new();
        s.write("part.img", &after[9 << 20..17 << 20]);
        assert_edited(&s, "ext4", "part.img");
    }
}

#[test]
fn owners_modes_and_links_are_stored_or_refused() {
    let s = Scratch::new();
    let volume = MkfsOptions::new("ext4").size(8 << 20).create(s.path("disk.img")).unwrap();
    volume.write("su", "program").unwrap();
    volume.set_mode("su", 0o4755).unwrap();
    volume.set_owner("su", 70_000, 5).unwrap();
    assert_eq!(volume.metadata("su").unwrap().mode(), 0o100_755);
    volume.set_mode("su", 0o4750).unwrap();
    volume.set_modified("su", UNIX_EPOCH + Duration::from_secs(0x1234_5678)).unwrap();
    volume.hard_link("su", "twin").unwrap();
    volume.symlink("su", "link").unwrap();
    assert_eq!(volume.read_link("link").unwrap(), std::path::Path::new("su"));
    assert!(volume.symlink_metadata("link").unwrap().is_symlink());
    volume.close().unwrap();
    s.assert_clean("disk.img");
    let stat = s.sh("debugfs -R 'stat twin' disk.img | tr -s ' '").ok();
    for fact in ["Mode: 04750", "User: 70000 Group: 5", "Links: 2", "mtime: 0x12345678"] {
        assert!(stat.contains(fact), "{stat}");
    }

    let volume = MkfsOptions::new("vfat").create_in_memory(&MemoryImage::new(1 << 20)).unwrap();
    volume.write("file", "").unwrap();
    assert_eq!(volume.set_owner("file", 1, 1).unwrap_err().kind(), ErrorKind::Unsupported);
    assert_eq!(volume.symlink("file", "link").unwrap_err().kind(), ErrorKind::Unsupported);
}

/// Runs again under a limit on the size of files, which fails writes as a full disk does.
#[test]
fn close_reports_what_could_not_be_saved() {
    if let Some(image) = std::env::var_os("LIMITED_IMAGE") {
        let volume = OpenOptions::new().write(true).open(image).unwrap();
        volume.write("small", "stays in the cache").unwrap();
        volume.close().unwrap_err();
        return println!("close failed");
    }
    let s = Scratch::new();
    s.make_image("disk.img", "ext2", 8);
    let (test, name) = (std::env::current_exe().unwrap(), "close_reports_what_could_not_be_saved");
    let run = format!("LIMITED_IMAGE=disk.img {} library::{name} --nocapture", test.display());
    assert!(s.sh(&format!("trap '' XFSZ; ulimit -f 8; {run}")).ok().contains("close failed"));
}

#[test]
fn an_impossible_sector_size_is_an_error() {
    let image = MemoryImage::new(1 << 20);
    for size in [0, 513, u64::MAX] {
        let opened = OpenOptions::new().sector_size(size).open_memory(&image);
        assert_eq!(opened.unwrap_err().kind(), ErrorKind::InvalidInput);
    }
}
