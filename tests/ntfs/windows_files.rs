//! The kinds of file that Windows makes: WOF, links, streams, and those that we must refuse.

use rustix::fs::{XattrFlags, lsetxattr};

use crate::common::mount::Mount;
use crate::common::{Scratch, noise};
use crate::ntfs3g::{Ntfs3g, fill, new_volume};

fn set_reparse_point(mount: &Ntfs3g, name: &str, tag: u32, data: &[u8]) {
    let value = [&tag.to_le_bytes()[..], &(data.len() as u32).to_le_bytes(), data].concat();
    lsetxattr(mount.dir.join(name), "system.ntfs_reparse_data", &value, XattrFlags::empty())
        .unwrap();
}

/// A symlink has flags, and a junction has none.
fn link_data(target: &str, flags: Option<u32>) -> Vec<u8> {
    let name: Vec<u8> = target.encode_utf16().flat_map(u16::to_le_bytes).collect();
    let len = name.len() as u16;
    let mut data = [0, len, len + 2, len].map(u16::to_le_bytes).concat();
    data.extend(flags.iter().flat_map(|flags| flags.to_le_bytes()));
    [&data[..], &name, &[0; 2], &name, &[0; 2]].concat()
}

/// `source/file` as wimlib compresses it. A WIM resource has the layout of a WOF stream.
fn wim_resource(scratch: &Scratch, codec: &str, chunk_size: u32) -> Vec<u8> {
    let script = format!(
        "wimlib-imagex capture source it.wim --compress={codec} --chunk-size={chunk_size} >/dev/null
        wimlib-imagex info --blobs it.wim"
    );
    let blobs = scratch.sh(&script).ok();
    let blob = blobs.split("\n\n").find(|it| it.contains("Offset") && !it.contains("METADATA"));
    let field = |name: &str| -> usize {
        let line = blob.unwrap().lines().find(|line| line.starts_with(name)).unwrap();
        line.split_whitespace().find_map(|word| word.parse().ok()).unwrap()
    };
    scratch.read("it.wim")[field("Offset in WIM")..][..field("Compressed size")].to_vec()
}

#[test]
fn wof_files_give_the_bytes_that_wimlib_compressed() {
    let scratch = new_volume(16, "");
    // Machine code has the calls that LZX translates, and noise is stored uncompressed.
    let program = std::fs::read("/bin/bash").unwrap();
    let content =
        [&program[..600_000], &noise(1, 70_000), &[0; 70_000], &program[..12_345]].concat();
    scratch.write("source/file", &content);
    let kinds = [("XPRESS", 4096), ("LZX", 32768), ("XPRESS", 8192), ("XPRESS", 16384)];
    let mount = Ntfs3g::mount(&scratch, "streams_interface=windows,big_writes");
    for (algorithm, (codec, chunk_size)) in (0u32..).zip(kinds) {
        let resource = wim_resource(&scratch, codec, chunk_size);
        assert!(resource.len() < content.len() * 3 / 4);
        scratch.sh(&format!("truncate -s {} theirs/{algorithm}", content.len())).ok();
        scratch.write(format!("theirs/{algorithm}:WofCompressedData"), resource);
        let data = [1, 2, 1, algorithm].map(u32::to_le_bytes).concat();
        set_reparse_point(&mount, &algorithm.to_string(), 0x8000_0017, &data);
    }
    drop(mount);
    scratch.platterfs(&["get", "ntfs.img", "/", "out"]).ok();
    let ours = Mount::new(&scratch.path("ntfs.img"), "ro");
    for name in ["0", "1", "2", "3"] {
        assert!(scratch.read(format!("out/{name}")) == content, "algorithm {name}");
        let part = ours.sh(&format!("tail -c +500002 {name}")).exits(0).stdout;
        assert!(part == content[500_001..], "algorithm {name}");
    }
    assert_eq!(ours.sh("getfattr -d 0").ok(), "");
}

#[test]
fn symlinks_and_junctions_lead_where_they_do_under_ntfs_3g() {
    let scratch = new_volume(8, "");
    let mount = Ntfs3g::mount(&scratch, "special_files=wsl");
    let script = "cd theirs; mkdir -p Users/Me a/b/{junction,other}; echo hi >Users/Me/file
        touch a/b/{relative,absolute}; ln -s ../Users a/wsl; mkfifo fifo; mknod device c 4 300";
    scratch.sh(script).ok();
    for (name, tag, target, flags) in [
        ("junction", 0xa000_0003, r"\??\C:\USERS\me\", None),
        ("other", 0xa000_0003, r"\??\E:\absent", None),
        ("relative", 0xa000_000c, r"..\..\Users\Me\file", Some(1)),
        ("absolute", 0xa000_000c, r"\??\C:\users\Me\FILE", Some(0)),
    ] {
        set_reparse_point(&mount, &format!("a/b/{name}"), tag, &link_data(target, flags));
    }
    drop(mount);
    let look = "realpath -m --relative-to=. a/b/* a/wsl; stat -c '%F %t %T' a/b/* fifo device";
    let theirs = fill(&scratch, "ro", look);
    let ours = Mount::new(&scratch.path("ntfs.img"), "ro");
    assert_eq!(ours.sh(look).ok(), theirs);
    assert_eq!(ours.sh("readlink a/b/junction").ok(), "../../Users/Me\n");
    assert_eq!(scratch.platterfs(&["cat", "ntfs.img", "a/b/junction/file"]).ok(), "hi\n");
}

#[test]
fn a_stream_too_large_for_an_attribute_is_read_by_its_name() {
    let scratch = new_volume(8, "");
    scratch.write("large", noise(1, 100_000));
    fill(&scratch, "streams_interface=windows", "echo main >file; cat ../large >file:large");
    assert!(scratch.platterfs(&["cat", "ntfs.img", "file:large"]).stdout == scratch.read("large"));
    scratch.platterfs(&["cat", "ntfs.img", "file:absent"]).fails_with(&["No such file"]);
    scratch.platterfs(&["get", "ntfs.img", "file", "copy"]).ok();
    assert_eq!(scratch.read("copy"), b"main\n");
}

/// The position of the non-resident `$DATA` attribute of `size` bytes in the image.
fn data_attribute(image: &[u8], size: u64) -> u64 {
    let is_it = |at: &usize| {
        image[*at..].starts_with(&[0x80, 0, 0, 0])
            && image[at + 48..].starts_with(&size.to_le_bytes())
    };
    (0..image.len() - 64).step_by(8).find(is_it).unwrap() as u64
}

#[test]
fn bytes_past_the_valid_length_are_zeros() {
    let scratch = new_volume(4, "");
    scratch.write("file", noise(1, 20_000));
    scratch.sh("ntfscp ntfs.img file file").ok();
    let attribute = data_attribute(&scratch.read("ntfs.img"), 20_000);
    scratch.patch("ntfs.img", attribute + 56, &5001u32.to_le_bytes());
    let ours = scratch.platterfs(&["cat", "ntfs.img", "file"]).exits(0).stdout;
    assert!(ours == [&scratch.read("file")[..5001], &[0; 14_999]].concat());
    assert!(ours == scratch.sh("ntfscat ntfs.img file").stdout);
}

#[test]
fn a_file_whose_content_is_elsewhere_or_encrypted_is_an_error() {
    let scratch = new_volume(4, "");
    let mount = Ntfs3g::mount(&scratch, "rw");
    scratch.write("theirs/efs", noise(1, 20_000));
    scratch.sh("cd theirs; truncate -s 1M dedup cloud wim odd; seq 3 >synced").ok();
    set_reparse_point(&mount, "dedup", 0x8000_0013, &[0; 16]);
    set_reparse_point(&mount, "cloud", 0x9000_601a, &[0; 16]);
    set_reparse_point(&mount, "synced", 0x9000_601a, &[0; 16]);
    set_reparse_point(&mount, "wim", 0x8000_0017, &[1u32; 4].map(u32::to_le_bytes).concat());
    set_reparse_point(&mount, "odd", 0x8000_0099, &[0; 16]);
    drop(mount);
    let attribute = data_attribute(&scratch.read("ntfs.img"), 20_000);
    scratch.patch("ntfs.img", attribute + 12, &[0, 0x40]);
    for (name, cause) in [
        ("efs", "encrypted"),
        ("dedup", "deduplicated"),
        ("cloud", "placeholder"),
        ("wim", "WIM"),
        ("odd", "0x80000099"),
    ] {
        assert_eq!(scratch.platterfs(&["cat", "ntfs.img", name]).fails_with(&[cause]).text(), "");
        scratch.platterfs(&["get", "ntfs.img", name, "out"]).fails_with(&[cause]);
    }
    assert_eq!(scratch.platterfs(&["cat", "ntfs.img", "synced"]).ok(), "1\n2\n3\n");
}
