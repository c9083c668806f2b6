//! Whole-disk images, as sfdisk and fdisk make them and as time leaves them.

use crate::common::Scratch;

/// Defines `volume SECTOR TYPE`, which puts a 4 MiB volume holding /where at that sector.
const TOOLS: &str = "
    truncate -s 32M disk.img
    table() { printf '%s\\n' \"$@\" | sfdisk -q --wipe never disk.img; }
    volume() {
        rm -rf v.img tree; mkdir tree; echo -n $1 >tree/where
        if [ $2 = fat ]; then mkfs.fat -C -n V$1 v.img 4096; mcopy -i v.img tree/where ::
        else mke2fs -q -t $2 -L V$1 -d tree v.img 4M; fi
        dd if=v.img of=disk.img bs=1M seek=$(($1 * 512)) oflag=seek_bytes conv=notrunc status=none
    }
    wipe() { dd if=/dev/zero of=disk.img seek=$1 count=1 conv=notrunc status=none; }
";

fn disk(script: &str) -> Scratch {
    let s = Scratch::new();
    s.sh(&format!("{TOOLS}{script}")).ok();
    s
}

#[track_caller]
fn found(s: &Scratch, flags: &str) -> String {
    s.sh(&format!("$PLATTERFS cat {flags} disk.img where")).ok()
}

#[test]
fn the_only_volume_is_found_by_itself() {
    const GPT: &str = "table 'label: gpt' 2048,2048 8192,8192; volume 8192 fat;";
    const FOUR_K: &str = "n\\n1\\n1024\\n+4M\\nw\\n' | fdisk -b 4096 disk.img; volume 8192 fat";
    for (case, script) in [
        ("logical", "table 2048,,5 4096,2048 8192,8192,e; volume 8192 fat".into()),
        ("wrong type byte", "table 8192,8192,7; volume 8192 ext2".into()),
        ("no signature in the volume", "table 8192,8192,c; volume 8192 fat; printf 'xx' | dd of=disk.img bs=1 seek=$((8192 * 512 + 510)) conv=notrunc".into()),
        ("old boot sector", "volume 0 fat; table 8192,8192,c; volume 8192 fat".into()),
        ("old superblock", "volume 0 ext2; table 8192,8192; volume 8192 ext4".into()),
        ("old GPT", "table 'label: gpt' 20480,8192; volume 20480 fat; cp disk.img old; table 'label: dos' 8192,8192; volume 8192 fat; dd if=old of=disk.img skip=1 seek=1 count=33 conv=notrunc".into()),
        ("image ends in the partition", "table 8192; volume 8192 fat; truncate -s 9M disk.img".into()),
        ("GPT on a larger disk", format!("{GPT} truncate -s 50M disk.img")),
        ("GPT on a smaller disk", format!("{GPT} truncate -s 9M disk.img")),
        ("GPT header lost", format!("{GPT} wipe 1")),
        ("GPT entries lost", format!("{GPT} wipe 2; truncate -s 50M disk.img")),
        ("GPT header lost on a larger disk", format!("{GPT} wipe 1; truncate -s 50M disk.img")),
        ("protective MBR lost", format!("{GPT} wipe 0")),
        ("GPT with large sectors", format!("printf 'g\\n{FOUR_K}")),
        ("MBR with large sectors", format!("printf 'o\\n{}", FOUR_K.replace("n\\n1\\n", "n\\np\\n1\\n"))),
    ] {
        assert_eq!(found(&disk(&script), ""), "8192", "{case}");
    }
}

#[test]
fn a_table_that_leads_nowhere_does_not_hide_a_volume() {
    for script in [
        "volume 0 fat; table 20480,8192",
        "volume 0 ext2; table 20480,8192",
        "table 'label: gpt' 20480,8192; volume 20480 ext2; volume 0 fat",
    ] {
        assert_eq!(found(&disk(script), ""), "0", "{script}");
    }
    let s = disk("mkfs.fat --mbr=y disk.img; echo -n 0 >where; mcopy -i disk.img where ::");
    assert_eq!([found(&s, ""), found(&s, "--partition 1")], ["0", "0"]);
}

#[test]
fn an_old_boot_sector_is_not_used_over_a_foreign_partition() {
    let s = disk("volume 0 fat; table 8192,8192,7");
    s.patch("disk.img", 8192 * 512 + 3, b"NTFS    ");
    s.platterfs(&["ls", "disk.img"]).fails_with(&["partition 1", "NTFS", "ntfs-3g"]);
    assert_eq!(found(&s, "--offset 0"), "0");
}

#[test]
fn a_chain_of_logical_partitions_that_loops_ends() {
    let s = disk("table 2048,,5 8192,8192,e; volume 8192 fat");
    s.patch("disk.img", 2048 * 512 + 462, &[0, 0, 0, 0, 5, 0, 0, 0, 0, 0, 0, 0, 9, 0, 0, 0]);
    assert_eq!(found(&s, ""), "8192");
}

const TWO: &str =
    "table 2048,8192,c 12288,,5 14336,8192 24576,16384; volume 2048 fat; volume 14336 ext4";

#[test]
fn several_volumes_are_listed_and_one_must_be_chosen() {
    let s = disk(TWO);
    let listed = [
        "--partition",
        "partition 1: 4 MiB, fat12 \"V2048\"",
        "partition 5: 4 MiB, ext4 \"V14336\"",
    ];
    for command in ["ls", "fsck", "defrag", "mkfs --type ext2 --force"] {
        s.sh(&format!("$PLATTERFS {command} disk.img")).fails_with(&listed);
    }
    assert_eq!(
        [found(&s, "--partition 1"), found(&s, "--partition 5"), found(&s, "--offset 7M")],
        ["2048", "14336", "14336"]
    );
    for (flags, complaint) in [
        ("--partition 2", "extended"),
        ("--partition 3", "no partition 3"),
        ("--partition 6", "no known file system"),
        ("--offset 512", "no known file system"),
        ("--offset 1T", "past the end"),
        ("--offset 1M --partition 1", "cannot be used with"),
    ] {
        s.sh(&format!("$PLATTERFS ls {flags} disk.img")).fails_with(&[complaint]);
    }
    let info = s.platterfs(&["info", "--json", "disk.img"]).exits(0).json();
    let judge = s.tool("sfdisk", &["--json", "disk.img"]).json();
    let starts = |table: &serde_json::Value, key: &str, unit: u64| -> Vec<u64> {
        table["partitions"]
            .as_array()
            .unwrap()
            .iter()
            .map(|p| p[key].as_u64().unwrap() * unit)
            .collect()
    };
    assert_eq!(
        starts(&info["partition_table"], "offset", 1),
        starts(&judge["partitiontable"], "start", 512)
    );
    assert_eq!([&info["volumes"][0]["label"], &info["volumes"][1]["label"]], ["V2048", "V14336"]);
    assert_eq!(
        s.platterfs(&["info", "--json", "--partition", "5", "disk.img"]).json()["type"],
        "ext4"
    );
}

#[test]
fn gpt_types_and_names_are_shown() {
    let s = disk("table 'label: gpt' 'start=2048, size=8192, type=uefi, name=\"EFI system\"'");
    let text = s.platterfs(&["info", "disk.img"]).ok();
    assert!(text.contains("C12A7328-F81F-11D2-BA4B-00A0C93EC93B  [EFI system]"), "{text}");
    s.platterfs(&["ls", "disk.img"]).fails_with(&["no partition holds"]);
    s.platterfs(&["mkfs", "--type", "ext2", "disk.img"])
        .fails_with(&["partition table", "--partition"]);
}

#[test]
fn writing_stays_within_the_partition() {
    let s = disk(TWO);
    let before = s.read("disk.img");
    let mkfs = |flags: &str| s.sh(&format!("$PLATTERFS mkfs --type ext4 {flags} disk.img"));
    mkfs("--partition 5").fails_with(&["--force"]);
    mkfs("--offset 8M --size 4M").fails_with(&["partition", "--force"]);
    mkfs("--partition 6 --size 9M").fails_with(&["does not fit"]);
    mkfs("--partition 6 --from tree").ok();
    s.write("big", vec![1; 9 << 20]);
    s.platterfs(&["put", "--partition", "6", "disk.img", "big", "/"]).fails_with(&["No space"]);
    let (after, (start, end)) = (s.read("disk.img"), (12 << 20, 20 << 20));
    assert!(after[..start] == before[..start] && after[end..] == before[end..]);
    s.write("six.img", &after[start..end]);
    s.assert_clean("six.img");
}

#[test]
fn a_volume_under_a_newer_table_is_written_only_when_named() {
    for old in ["fat", "ext2"] {
        let s = disk(&format!("volume 0 {old}; table 2048,8192"));
        s.sh("$PLATTERFS put disk.img tree /").fails_with(&[
            "leftover",
            "--offset 0",
            "--partition",
        ]);
        s.sh("$PLATTERFS put --offset 0 disk.img tree /").ok();
        s.sh("$PLATTERFS mkfs --type fat12 --partition 1 --force --from tree disk.img").ok();
        assert_eq!(s.sh("mtype -i disk.img@@1M ::where").ok(), "0");
        assert_eq!(s.platterfs(&["info", "--json", "disk.img"]).json()["partition"], 1);
    }
}

#[test]
fn a_leftover_volume_does_not_change_the_size_of_sectors() {
    let s = disk("volume 16384 fat; table 2048,8192 10240");
    let before = s.read("disk.img");
    s.sh("$PLATTERFS mkfs --type fat12 --partition 1 --force disk.img").ok();
    assert!(s.read("disk.img")[5 << 20..] == before[5 << 20..]);
}

#[test]
fn a_write_that_rests_on_a_guessed_sector_size_is_refused() {
    const MKFS: &str = "$PLATTERFS mkfs --type fat12 --partition 1 --force disk.img";
    // Both readings fit the disk: with a leftover, with no volume, and with one that fills it.
    for script in
        ["volume 16384 fat; table 2048,4096", "table 256,1024", "table 256,1024; volume 2048 fat"]
    {
        let s = disk(script);
        let before = s.read("disk.img");
        s.sh(MKFS).fails_with(&["--sector-size"]);
        assert!(s.read("disk.img") == before, "{script}");
        s.sh(&format!("{MKFS} --sector-size 512")).ok();
        assert!(s.read("disk.img")[3 << 20..] == before[3 << 20..], "{script}");
    }
    let s = disk("volume 16384 fat; table 2048,4096");
    s.sh("$PLATTERFS put disk.img tree /").fails_with(&["--sector-size"]);
    s.sh("$PLATTERFS put --sector-size 4096 disk.img tree /").ok();
    disk("table 256,1024; volume 2048 fat").sh("$PLATTERFS put disk.img tree /").ok();
}
