//! Layouts with swap space, several sources, numbers, attributes and blobs, and their containers.

use crate::common::{Scratch, noise};

const LAYOUT: &str = r#"table = "gpt"

[[blob]]
raw = "spl.bin"
start = "8K"

[[blob]]
raw = "spl.bin"
start = "1536K"

[[partition]]
type = "swap"
format = "swap"
label = "paging"
size = "1M"

[[partition]]
type = "root-x86-64"
number = 5
attributes = ["grow-file-system", 48]
format = "ext4"
size = "+20M"
from = ["base.tar", "overlay"]
exclude = ["/var/cache/*", "*.pyc"]

[[partition]]
format = "vfat"
size = "+3M"
from = ["overlay/etc", "more"]
"#;

fn scene() -> Scratch {
    let s = Scratch::new();
    s.write("disk.toml", LAYOUT);
    s.write("spl.bin", noise(1, 24_001));
    for name in ["etc/motd", "etc/kept", "usr/lib/a.pyc", "var/cache/apt/x", "var/cache/.hidden"] {
        s.write(format!("base/{name}"), format!("base of {name}\n"));
    }
    s.write("base/usr/lib/large", noise(2, 3 << 20));
    s.write("overlay/etc/motd", "overlay\n");
    s.write("overlay/lib/added", "added\n");
    s.write("more/MOTD", "more\n");
    s.sh("ln -s usr/lib base/lib; chmod 750 base/etc; chmod 777 overlay/etc
          tar --owner=7 --group=8 -cf base.tar -C base .; rm -r base")
        .ok();
    s
}

fn partitions(s: &Scratch, image: &str) -> Vec<serde_json::Value> {
    let table = s.tool("sfdisk", &["--json", image]).exits(0);
    assert_eq!(table.stderr, "");
    table.json()["partitiontable"]["partitions"].as_array().unwrap().clone()
}

fn extract(s: &Scratch, image: &str, partition: &serde_json::Value, name: &str) {
    let (start, size) = (&partition["start"], &partition["size"]);
    s.sh(&format!(
        "dd if={image} of={name} bs=1M iflag=skip_bytes,count_bytes conv=sparse \
                   skip=$(({start} * 512)) count=$(({size} * 512))"
    ))
    .ok();
}

/// The bytes of an ext volume that are free and not reserved, as e2fsprogs counts them.
pub fn available(s: &Scratch, volume: &str) -> u64 {
    let said = s.tool("dumpe2fs", &["-h", volume]).ok();
    let number = |key: &str| -> u64 {
        said.lines().find_map(|line| line.strip_prefix(key)).unwrap().trim().parse().unwrap()
    };
    (number("Free blocks:") - number("Reserved block count:")) * number("Block size:")
}

#[test]
fn a_layout_with_everything() {
    let s = scene();
    s.platterfs(&["build", "disk.toml", "disk.img"]).ok();
    assert!(s.tool("sgdisk", &["-v", "disk.img"]).ok().contains("No problems"));
    let disk = s.read("disk.img");
    for start in [8 << 10, 1536 << 10] {
        assert!(disk[start..].starts_with(&s.read("spl.bin")));
    }
    let [swap, fat, root] = &partitions(&s, "disk.img")[..] else { panic!() };
    assert_eq!(
        [&swap["node"], &fat["node"], &root["node"]],
        ["disk.img1", "disk.img2", "disk.img5"]
    );
    assert_eq!(swap["start"], 4096);
    assert_eq!(root["type"], "4F68BCE3-E8CD-4DB1-96E7-FBCAF984B709");
    assert_eq!(root["attrs"], "GUID:48,59");
    for (partition, name) in [(swap, "swap"), (fat, "fat"), (root, "root")] {
        extract(&s, "disk.img", partition, name);
    }
    s.sh("truncate -s 1M theirs; mkswap -L paging -U $(blkid -p -s UUID -o value swap) theirs
          cmp theirs swap")
        .ok();
    s.assert_clean("fat");
    s.assert_clean("root");
    assert_eq!(s.sh("mtype -i fat ::motd").ok(), "more\n");
    let free = available(&s, "root");
    assert!((20 << 20..26 << 20).contains(&free), "{free}");
    s.sh("mkdir out; debugfs -R 'rdump / out' root").ok();
    assert_eq!(
        s.sh("cd out; find . -type f | sort | xargs; cat etc/motd; ls -A var/cache; readlink lib")
            .ok(),
        "./etc/kept ./etc/motd ./usr/lib/added ./usr/lib/large\noverlay\nusr/lib\n"
    );
    let stat = |path: &str| {
        let said = s.tool("debugfs", &["-R", &format!("stat {path}"), "root"]).ok();
        said.split_whitespace().collect::<Vec<_>>().join(" ")
    };
    assert!(stat("/etc").contains("0750") && stat("/etc").contains("User: 7 Group: 8"));
    assert!(stat("/etc/motd").contains("User: 0 Group: 0"));
    assert!(!s.read("root").windows(16).any(|bytes| bytes == b"base of etc/motd"));
    // The moved entries of the GPT stay where they are.
    s.sh("$PLATTERFS resize --size +1M --partition 2 disk.img; sgdisk -v disk.img | grep 'No problems'").ok();
    assert!(s.read("disk.img")[8 << 10..].starts_with(&s.read("spl.bin")));
}

#[test]
fn a_container_holds_the_same_disk_every_time() {
    let s = scene();
    s.sh("export SOURCE_DATE_EPOCH=1700000000; sed -i '/more\"/d; s/+20M/+1M/' disk.toml
          $PLATTERFS build disk.toml disk.img
          $PLATTERFS build --format qcow2 disk.toml disk.qcow2; qemu-img check disk.qcow2
          qemu-img compare -F qcow2 disk.img disk.qcow2
          $PLATTERFS build --format vhd disk.toml disk.vhd; cp disk.vhd first
          $PLATTERFS build --format vhd disk.toml disk.vhd; cmp disk.vhd first
          qemu-img compare -F vpc disk.img disk.vhd; echo notes | gzip >notes.gz")
        .ok();
    s.platterfs(&["build", "--format", "gz", "disk.toml", "notes.gz"]).fails_with(&["remove it"]);
}

#[test]
fn an_mbr_takes_numbers_and_blobs() {
    let s = scene();
    s.write(
        "mbr.toml",
        "table = 'mbr'\nsize = '8M'\nblob = [{ raw = 'spl.bin', start = '6M' }]\n\
         [[partition]]\nnumber = 3\nformat = 'swap'\nsize = '1M'\n[[partition]]\nsize = 'max'\n",
    );
    s.platterfs(&["build", "mbr.toml", "disk.img"]).ok();
    let [first, third] = &partitions(&s, "disk.img")[..] else { panic!() };
    assert_eq!([&first["start"], &first["size"]], [4096, 8192]);
    assert_eq!([&third["node"], &third["type"]], ["disk.img3", "82"]);
}

#[test]
fn mistakes_name_their_line() {
    let s = scene();
    for (right, wrong, words) in [
        ("\"8K\"", "512", ["line 5", "overlaps the table"]),
        ("\"1536K\"", "\"20K\"", ["line 9", "line 5"]),
        ("size = \"1M\"", "size = \"1M\"\nstart = \"1M\"", ["line 9", "partition 1"]),
        ("start = \"8K\"", "", ["line 3", "`start`"]),
        ("size = \"1M\"", "size = \"8K\"", ["line 15", "40K"]),
        ("label = \"paging\"", "from = \"overlay\"", ["line 14", "swap space"]),
        ("label = \"paging\"", "number = 5", ["line 19", "line 14"]),
        ("number = 5", "number = 129", ["line 19", "1 to 128"]),
        ("root-x86-64", "root", ["line 18", "root-x86-64"]),
        ("48]", "64]", ["line 20", "grow-file-system"]),
        ("*.pyc", "[a", ["line 24", "pattern"]),
        ("\"overlay\"]", "\n\"absent\"]", ["line 24", "absent"]),
    ] {
        s.write("bad.toml", LAYOUT.replacen(right, wrong, 1));
        s.platterfs(&["build", "bad.toml", "disk.img"]).fails_with(&words);
        assert!(!s.path("disk.img").exists());
    }
    s.platterfs(&["build", "disk.toml", "spl.bin"]).fails_with(&["the build reads this file"]);
}
