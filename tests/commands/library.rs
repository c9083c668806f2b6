//! The public interface of the library.

use std::io::{ErrorKind, Read, Seek, SeekFrom};

use platterfs::Volume;

use crate::scene;

on_every_format!(files_are_read_by_path);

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
