//! `build`, judged by sgdisk, sfdisk, the usual checkers and the kernel.

use serde_json::{Value, json};

use crate::common::{Scratch, noise};
use crate::{assert_same, digest, extract};

const LAYOUT: &str = r#"table = "gpt"
id = "11111111-2222-3333-4444-555555555555"
boot-code = "mbr.bin"

[[partition]]
type = "bios-boot"
raw = "loader.bin"
start = "32K"

[[partition]]
type = "efi"
name = "système"
format = "fat16"
size = "20M"
label = "ESP"
from = "boot"
bootable = true

[[partition]]
format = "ext4"
part-uuid = "aaaaaaaa-bbbb-cccc-dddd-eeeeeeeeeeee"
features = "^metadata_csum,^64bit"
from = "root.tar.gz"
"#;

/// The layout and its inputs are in `in`.
fn scene() -> Scratch {
    let s = Scratch::new();
    s.write("in/disk.toml", LAYOUT);
    s.write("in/mbr.bin", noise(1, 440));
    s.write("in/loader.bin", noise(2, 5000));
    s.write("in/boot/EFI/BOOT/BOOTX64.EFI", noise(3, 70_000));
    s.write("root/etc/hostname", "box\n");
    s.sh("find in root -exec touch -d 2020-01-01 {} +; tar -czf in/root.tar.gz -C root .").ok();
    s
}

fn table(s: &Scratch, device: &str) -> Value {
    s.tool("sfdisk", &["--json", device]).json()["partitiontable"].clone()
}

/// Has the usual checker judge a partition, and leaves a copy of it in `part`.
fn check(s: &Scratch, partition: &Value, unit: u64) {
    let [start, size] = ["start", "size"].map(|key| partition[key].as_u64().unwrap() * unit);
    s.write("part", &s.read("disk.img")[start as usize..][..size as usize]);
    s.assert_clean("part");
}

#[test]
fn a_gpt_disk_is_as_its_layout_says() {
    for unit in [512, 4096] {
        let s = scene();
        s.write("in/disk.toml", format!("sector-size = {unit}\n{LAYOUT}"));
        s.platterfs(&["build", "in/disk.toml", "disk.img"]).ok();
        let judged = s.sh(&format!(
            "loop=$(losetup -f --show -b {unit} disk.img); trap 'losetup -d $loop' EXIT
             sgdisk -v $loop | grep 'No problems' >&2; sfdisk -V $loop | grep 'No errors' >&2; sfdisk --json $loop
             addpart $loop 3 $(partx -go START,SECTORS -n 3 $loop)
             mknod p3 b $(tr : ' ' </sys/class/block/${{loop#/dev/}}p3/dev); mkdir m
             mount -o ro p3 m; cp m/etc/hostname .; umount m; delpart $loop 3"
        ));
        let table = judged.exits(0).json()["partitiontable"].clone();
        assert_eq!(s.read("hostname"), b"box\n");
        assert_eq!(table["id"], "11111111-2222-3333-4444-555555555555");
        let [loader, esp, root] = [0, 1, 2].map(|index| &table["partitions"][index]);
        assert_eq!(
            [&loader["start"], &esp["start"], &root["start"]],
            [32 << 10, 1 << 20, 21 << 20].map(|at| at / unit).map(Value::from).each_ref()
        );
        assert_eq!(
            [&esp["type"], &esp["name"], &esp["attrs"]],
            ["C12A7328-F81F-11D2-BA4B-00A0C93EC93B", "système", "LegacyBIOSBootable"]
        );
        assert_eq!(
            [&root["type"], &root["uuid"]],
            ["0FC63DAF-8483-4772-8E79-3D69D8477DE4", "AAAAAAAA-BBBB-CCCC-DDDD-EEEEEEEEEEEE"]
        );
        assert_ne!(loader["uuid"], esp["uuid"]);
        let disk = s.read("disk.img");
        assert!(disk.starts_with(&noise(1, 440)) && disk[32 << 10..].starts_with(&noise(2, 5000)));
        check(&s, root, unit);
        check(&s, esp, unit);
        extract(&s, "fat16", "part", "out");
        assert_same(&s, "in/boot", "out");
    }
}

#[test]
fn an_mbr_disk_gets_logical_partitions_after_its_third() {
    let s = scene();
    let parts = [
        "format = 'vfat'\nsize = '2M'\nbootable = true",
        "type = 'swap'\nsize = '1M'",
        "type = 0xda\nraw = 'in/loader.bin'",
        "format = 'ext2'\nfrom = 'root'\nowner = '7:8'\nalign = '4M'",
        "type = '0b'\nformat = 'fat12'\nsize = 'max'",
    ];
    s.write(
        "d.toml",
        format!(
            "table = 'MBR'\nid = 0x1234abcd\nsize = '20M'\n[[partition]]\n{}",
            parts.join("\n[[partition]]\n")
        ),
    );
    s.platterfs(&["build", "d.toml", "disk.img"]).ok();
    assert!(s.tool("sfdisk", &["-V", "disk.img"]).ok().contains("No errors"));
    let table = table(&s, "disk.img");
    let parts = table["partitions"].as_array().unwrap();
    let found: Vec<_> = parts
        .iter()
        .map(|part| json!([part["type"], part["start"].as_u64().unwrap() / 2048]))
        .collect();
    assert_eq!(
        json!(found),
        json!([["1", 1], ["82", 3], ["da", 4], ["5", 7], ["83", 8], ["b", 10]])
    );
    assert_eq!(
        json!([table["id"], parts[0]["bootable"], parts[5]["size"]]),
        json!(["0x1234abcd", true, 10 * 2048])
    );
    [0, 4, 5].into_iter().for_each(|index| check(&s, &parts[index], 512));
}

#[test]
fn the_image_depends_on_neither_the_builder_nor_the_editor() {
    let s = scene();
    let plain = LAYOUT.replace("id = \"1", "# \"1");
    let build = "SOURCE_DATE_EPOCH=1700000000 $PLATTERFS build in/disk.toml disk.img";
    let wide = |text: &str, bytes: fn(u16) -> [u8; 2]| {
        text.encode_utf16().flat_map(bytes).collect::<Vec<u8>>()
    };
    let windows = format!("\u{feff}{}", plain.replace('\n', "\r\n"));
    let shouted = plain
        .replace("fat16", "FAT16")
        .replace("gpt", "GPT")
        .replace("efi", "EFI")
        .replace("20M", "20 MiB");
    let mut digests = Vec::new();
    for bytes in [
        windows.clone().into(),
        wide(&windows, u16::to_le_bytes),
        wide(&plain, u16::to_be_bytes),
        [b"# caf\xe9\n", shouted.as_bytes()].concat(),
    ] {
        s.write("in/disk.toml", bytes);
        s.sh(build).ok();
        digests.push(digest(&s, "disk.img"));
    }
    s.write("in/disk.toml", plain);
    s.sh("rm disk.img; chmod 777 .; mv in/boot old; cp -r old in/boot; find in/boot -exec touch -d 2020-01-01 {} +").ok();
    let here = s.path("").display().to_string();
    s.sh_as_user(&format!("cd {here}/in; umask 77; TZ=JST-9 SOURCE_DATE_EPOCH=1700000000 platterfs build disk.toml ../disk.img")).ok();
    assert_eq!(digests, [digest(&s, "disk.img"); 4]);
    let id = table(&s, "disk.img")["id"].clone();
    s.sh("$PLATTERFS build in/disk.toml disk.img").ok();
    assert_ne!(table(&s, "disk.img")["id"], id);
}

#[test]
fn a_mistake_is_told_with_its_line_and_costs_nothing() {
    let s = scene();
    s.write("disk.img", "an old image");
    s.write("in/big/file", vec![1; 21 << 20]);
    s.sh("mkdir in/odd; ln -s x in/odd/link").ok();
    for (old, new, words) in [
        ("label =", "lable =", &["line 15", "did you mean `label`"][..]),
        ("label =", "table =", &["line 15", "above the first"]),
        ("\"20M\"", "20M", &["line 14", "quotes"]),
        ("\"20M\"", "\"20Q\"", &["line 14", "not a size"]),
        ("\"20M\"", "\"100K\"", &["line 14", "too small"]),
        ("ESP", "much too long a label", &["line 15", "11"]),
        ("^64bit", "^64bits", &["line 22", "no feature"]),
        ("\"efi\"", "\"0x0c\"", &["line 11", "a GUID"]),
        ("\"32K\"", "\"8K\"", &["line 8", "overlaps the table"]),
        ("bootable = true", "start = \"36K\"", &["line 17", "overlaps partition 1", "`start`"]),
        ("start = \"32K\"", "size = \"4K\"", &["line 8", "does not fit"]),
        ("\"boot\"", "\"big\"", &["line 14", "does not fit in 20 MiB", "larger `size`"]),
        ("\"boot\"", "\"odd\"", &["odd/link", "symlink"]),
        ("\"boot\"", "\"absent\"", &["line 16", "No such file"]),
        ("boot-code = \"mbr.bin\"", "size = \"10M\"", &["line 3", "do not fit"]),
        ("mbr.bin", "loader.bin", &["line 3", "440"]),
    ] {
        s.write("in/bad.toml", LAYOUT.replacen(old, new, 1));
        s.platterfs(&["build", "in/bad.toml", "disk.img"]).fails_with(words);
    }
    s.sh("ulimit -f 2000; $PLATTERFS build in/disk.toml new.img").fails_with(&["new.img"]);
    s.sh("$PLATTERFS build in/disk.toml in/loader.bin").fails_with(&["reads this file"]);
    s.sh("$PLATTERFS build in/disk.toml root/etc/hostname").fails_with(&["text"]);
    s.write("in/slow.toml", LAYOUT.replace("root.tar.gz", "../pipe"));
    s.sh("mkfifo pipe; $PLATTERFS build in/slow.toml disk.img & exec 3>pipe; kill $!; wait $!")
        .exits(130);
    assert_eq!(s.read("disk.img"), b"an old image");
    assert_eq!(s.sh("ls -A").ok(), "disk.img\nin\npipe\nroot\n");
}

#[test]
fn a_container_or_unknown_data_is_not_replaced() {
    let s = scene();
    s.write("secret.gpg", noise(4, 5000));
    s.sh("qemu-img create -q -f vmdk machine.vmdk 10M").ok();
    for name in ["secret.gpg", "machine.vmdk"] {
        let before = s.read(name);
        s.platterfs(&["build", "in/disk.toml", name]).fails_with(&["remove it first"]);
        assert!(s.read(name) == before, "{name}");
    }
}
