//! Long names, short names and code pages.

use std::fs;
use std::io::ErrorKind;

use crate::common::mount::Mount;
use crate::image::{FAT16, FLOPPY, IMAGE, Image, assert_same};

fn names(image: &Image) -> Vec<String> {
    image.as_we_read().into_keys().collect()
}

#[test]
fn mtools_reads_the_names_that_we_write() {
    let mut image = Image::new(FAT16, &[]);
    let odd = [
        "lower.txt",
        "UPPER.TXT",
        "Mixed.Txt",
        "half.TXT",
        ".hidden",
        "a.b.c.d",
        " lead",
        "a+b=c;[d]",
    ];
    let more = ["exactly13char", "été.txt", "σ", "日本語.txt", "...x"].map(String::from);
    let similar = (0..300).map(|n| format!("a similar long name {n}.text"));
    for name in
        odd.map(String::from).into_iter().chain(more).chain(similar).chain(["n".repeat(255)])
    {
        image.scratch.write(format!("d/{name}"), &name);
        image.files.insert(format!("d/{name}"), name.into());
    }
    image.scratch.platterfs(&["put", IMAGE, "d", "/"]).ok();
    image.scratch.assert_clean(IMAGE);
    assert_same(&image.as_mtools_reads(), &image.files);
    assert_same(&image.as_we_read(), &image.files);
    assert_eq!(image.number(image.entry("LOWER   TXT") + 12, 1), 0x18);
    let cat = |path| image.scratch.platterfs(&["cat", IMAGE, path]).ok();
    assert_eq!(cat("/D/ÉTÉ.TXT"), "été.txt");
    assert_eq!(cat("/d/hidden~1"), ".hidden");
}

#[test]
fn case_flags_stand_in_for_a_long_name() {
    let image =
        Image::new(FLOPPY, &[("both.cfg", vec![]), ("EXT.ini", vec![]), ("base.TXT", vec![])]);
    assert_eq!(names(&image), ["EXT.ini", "base.TXT", "both.cfg"]);
}

#[test]
fn a_surrogate_pair_may_span_two_slots() {
    let image = Image::new(FLOPPY, &[("twelve chars__.txt", vec![])]);
    let short = image.entry("TWELVE~1TXT");
    image.patch(short - 32 + 30, &0xd83du16.to_le_bytes());
    image.patch(short - 64 + 1, &0xde80u16.to_le_bytes());
    assert_eq!(names(&image), ["twelve chars🚀.txt"]);
}

#[test]
fn a_long_name_with_the_wrong_checksum_is_ignored() {
    let image = Image::new(FLOPPY, &[("some long name.txt", vec![])]);
    image.patch(image.entry("SOMELO~1TXT"), b"OTHER   TXT");
    assert_eq!(names(&image), ["OTHER.TXT"]);
}

#[test]
fn no_name_in_an_image_is_a_path() {
    let image = Image::new(FLOPPY, &[("Xx_up", vec![]), ("Yy", vec![]), ("AB", vec![])]);
    image.patch(image.entry("XX_UP      ") - 31, b".\0.\0/\0");
    image.patch(image.entry("YY         ") - 31, b".\0.\0");
    image.patch(image.entry("AB         "), b"/\0B");
    assert_eq!(names(&image), [".._up", "YY", "__B"]);
}

#[test]
fn short_names_are_read_in_the_chosen_code_page() {
    let cases: [(u16, &[u8], &str); 5] = [
        (437, b"\x05\x90", "σÉ"),
        (850, b"\x9d\xb5", "ØÁ"),
        (852, b"\x9d\xac", "ŁČ"),
        (866, b"\x84\x80", "ДА"),
        (932, b"\x95\x5c", "表"),
    ];
    for (codepage, bytes, name) in cases {
        let image = Image::new(FLOPPY, &[("AB", b"text".into())]);
        image.patch(image.entry("AB         "), bytes);
        let mount = Mount::new(&image.scratch.path(IMAGE), &format!("codepage={codepage}"));
        assert_eq!(mount.sh("ls").ok().trim(), name);
        assert_eq!(fs::read(mount.path(name.to_lowercase())).unwrap(), b"text");
        fs::write(mount.path(format!("{name}{name}{name}{name}{name}.{name}")), "long").unwrap();
        mount.unmount();
        image
            .scratch
            .tool("fsck.fat", &["-n", "-c", "850", IMAGE])
            .exits(i32::from(codepage == 932));
    }
}

#[test]
fn illegal_names_and_full_directories_are_refused() {
    let image = Image::new(FLOPPY, &[]);
    let mount = Mount::new(&image.scratch.path(IMAGE), "");
    let refusal = |name: &str| fs::write(mount.path(name), "").unwrap_err().kind();
    for name in ["a:b", "a*", "a?", "a\\b", "a|b", "<a>", "\"", "a\tb", "space ", "..."] {
        assert_eq!(refusal(name), ErrorKind::InvalidInput, "{name}");
    }
    assert_eq!(refusal(&"n".repeat(256)), ErrorKind::InvalidFilename);
    (0..224).for_each(|n| fs::write(mount.path(format!("F{n}")), "").unwrap());
    assert_eq!(refusal("MORE"), ErrorKind::StorageFull);
    mount.unmount();
    image.scratch.assert_clean(IMAGE);
}
