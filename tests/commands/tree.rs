//! The image tree: choosing a volume by name, contested regions, and how `info` and the library
//! show them. `blkid` and `sfdisk` supply the names.

use std::io::ErrorKind;

use platterfs::{FileKind, MkfsOptions, OpenOptions};

use crate::common::Scratch;
use crate::common::mount::Mount;

/// A GPT disk with FAT, ext4, swap, and a partition that has a table of its own. Each volume's
/// file /where holds its path in the tree.
fn disk() -> Scratch {
    let s = Scratch::new();
    s.sh(r#"truncate -s 24M disk.img
        printf '%s\n' 'label: gpt' '1M,4M' 'start=5M,size=4M,name="the root"' 9M,2M 11M,8M | sfdisk -q disk.img
        place() { dd if=$1 of=$2 bs=1M seek=$3 conv=notrunc,sparse status=none; }
        ext() { mkdir -p tree; echo -n $1 >tree/where; mke2fs -q -F -t ext4 -L $2 -d tree $3 4M; }
        mkfs.fat -C -n BOOT fat 4096; echo -n 1 >where; mcopy -i fat where ::; place fat disk.img 1
        ext 2 rootfs root; place root disk.img 5
        truncate -s 2M swap; mkswap -q -L paging swap; place swap disk.img 9
        truncate -s 8M inner; echo 1M,4M | sfdisk -q inner; ext 4/1 2 guest
        place guest inner 1; place inner disk.img 11"#)
        .ok();
    s
}

#[test]
fn a_volume_is_chosen_by_any_of_its_names() {
    let s = disk();
    for (flags, path) in [
        ("--volume 1", "1"),
        ("--volume BOOT", "1"),
        ("--volume boot", "1"),
        ("--partition rootfs", "2"),
        ("--partition 2", "2"),
        ("--volume LABEL=rootfs", "2"),
        ("--volume UUID=$(blkid -p -o value -s UUID fat)", "1"),
        ("--volume UUID=$(blkid -p -o value -s UUID root | tr a-f A-F)", "2"),
        ("--volume PARTUUID=$(sfdisk --part-uuid disk.img 2)", "2"),
        ("--volume 'PARTLABEL=the root'", "2"),
        ("--volume 4/1", "4/1"),
        ("--volume 4", "4/1"),
        ("--volume LABEL=2", "4/1"),
    ] {
        assert_eq!(s.sh(&format!("$PLATTERFS cat {flags} disk.img where")).ok(), path, "{flags}");
    }
    s.sh("$PLATTERFS ls --volume 2 disk.img").fails_with(&["partition 2: ", "volume 4/1: "]);
    s.sh("$PLATTERFS ls --volume none disk.img").fails_with(&["no volume named none", "rootfs"]);
    s.sh("$PLATTERFS ls --volume paging disk.img").fails_with(&["swap"]);
    let mount = Mount::new(&s.path("disk.img"), "nopoll,volume=4/1");
    mount.sh("echo new >file").ok();
    mount.unmount();
    s.sh("dd if=disk.img of=seen bs=1M skip=12 count=4 status=none").ok();
    s.assert_clean("seen");
    assert_eq!(s.sh("debugfs -R 'cat file' seen").ok(), "new\n");
}

#[test]
fn a_deeper_volume_changes_no_default_but_is_named() {
    let s = disk();
    s.sh("sfdisk -q --delete disk.img 1").ok();
    let said = s.platterfs(&["cat", "disk.img", "where"]);
    assert!(said.stderr.contains("there is also volume 4/1"), "{}", said.stderr);
    assert_eq!(said.ok(), "2");
}

#[test]
fn info_and_the_library_show_the_same_tree() {
    let s = disk();
    s.sh("qemu-img convert -O qcow2 disk.img disk.qcow2").ok();
    let text = s.platterfs(&["info", "disk.qcow2"]).ok();
    let names: Vec<_> =
        text.lines().skip(1).take(7).map(|it| it.split("  ").collect::<String>()).collect();
    for (line, start) in names.iter().zip(["disk.qcow2", "└─", "├─1", "├─2", "├─3", "└─4", "└─1"])
    {
        assert!(line.starts_with(start), "{text}");
    }
    let json = s.platterfs(&["info", "--json", "disk.qcow2"]).exits(0).json();
    let partitions = &json["tree"]["children"][0]["children"];
    assert_eq!([&partitions[2]["content"], &partitions[2]["label"]], ["swap", "paging"]);
    assert_eq!(partitions[3]["children"][0]["path"], "4/1");

    let tree = OpenOptions::new().tree(s.path("disk.qcow2")).unwrap();
    let volumes: Vec<_> = tree.volumes().iter().map(|it| (&*it.path, it.offset)).collect();
    assert_eq!(volumes, [("1", Some(1 << 20)), ("2", Some(5 << 20)), ("4/1", Some(12 << 20))]);
    let file = std::fs::File::open(s.path("disk.qcow2")).unwrap();
    assert_eq!(OpenOptions::new().tree_of_source(file.try_clone().unwrap()).unwrap(), tree);
    let volume = OpenOptions::new().volume("rootfs").open_source(file).unwrap();
    assert_eq!(volume.read("where").unwrap(), b"2");
    assert_eq!(volume.write("new", "").unwrap_err().kind(), ErrorKind::ReadOnlyFilesystem);
}

#[test]
fn a_contested_volume_is_read_with_a_notice_and_written_only_with_as() {
    let s = Scratch::new();
    s.sh("mkfs.fat -F 32 -s 1 -C disk.img 40000; echo -n old >where; mcopy -i disk.img where ::
        truncate -s 1M swap; mkswap -q swap
        dd if=swap of=disk.img bs=1K skip=1 seek=1 count=3 conv=notrunc status=none; cp disk.img before")
        .ok();
    let said = s.platterfs(&["cat", "disk.img", "where"]);
    assert!(said.stderr.contains("FAT") && said.stderr.contains("swap"), "{}", said.stderr);
    assert_eq!(said.ok(), "old");
    for command in ["mkdir disk.img new", "fsck --repair disk.img", "trim disk.img"] {
        s.sh(&format!("$PLATTERFS {command}")).fails_with(&["swap", "--as vfat"]);
    }
    s.sh("$PLATTERFS mkdir --as ext4 disk.img new").fails_with(&["no ext4 signature"]);
    s.sh("$PLATTERFS clone disk.img copy; cmp copy before; cmp disk.img before").ok();
    s.sh("$PLATTERFS mkdir --as fat32 disk.img new; mdir -i disk.img ::new").ok();
}

#[test]
fn a_container_inside_a_partition_opens_when_it_is_chosen() {
    let s = disk();
    s.sh(
        "qemu-img convert -O qcow2 guest inner; dd if=inner of=disk.img bs=1M seek=11 conv=notrunc",
    )
    .ok();
    assert_eq!(s.sh("$PLATTERFS cat --volume 4 disk.img where").ok(), "4/1");
    s.sh("$PLATTERFS mkdir --volume 4 disk.img new").fails_with(&["cannot write"]);
}

#[test]
fn the_library_makes_lists_describes_and_checks_a_volume() {
    let s = Scratch::new();
    s.sh("mkdir -p tree/many; cd tree; ln -s many link; mkfifo pipe; cd many; touch $(seq 2500)")
        .ok();
    let uuid = "11111111-2222-4333-8444-555555555555";
    let mut options = MkfsOptions::new("ext4");
    options.from(s.path("tree")).owner(7, 8).uuid(uuid).label("made").features("^metadata_csum");
    let volume = options.inodes(4000).create(s.path("disk.img")).unwrap();
    assert_eq!(volume.entries("many").unwrap().map(Result::unwrap).count(), 2500);
    let kind_of = |name: &str| {
        volume
            .entries("/")
            .unwrap()
            .map(Result::unwrap)
            .find(|it| it.name() == name)
            .unwrap()
            .kind()
    };
    assert_eq!(
        ["many", "link", "pipe"].map(kind_of),
        [FileKind::Directory, FileKind::Symlink, FileKind::Fifo]
    );
    assert_eq!(volume.metadata("many/7").unwrap().uid(), 7);
    assert_eq!(volume.label().unwrap(), "made");
    assert_eq!([volume.format().unwrap(), volume.uuid().unwrap()], ["ext4", uuid]);
    volume.set_xattr("many", "user.kept", "value").unwrap();
    volume.set_xattr("many", "user.gone", "").unwrap();
    volume.remove_xattr("many", "user.gone").unwrap();
    assert_eq!(volume.xattr_names("many").unwrap(), ["user.kept"]);
    assert_eq!(volume.xattr("many", "user.kept").unwrap().unwrap(), b"value");
    assert_eq!(platterfs::errno(&volume.read("absent").unwrap_err()), Some(libc::ENOENT));
    assert_eq!(platterfs::errno(&volume.entries("pipe").unwrap_err()), Some(libc::ENOTDIR));
    let free = volume.space().unwrap().free;
    volume.close().unwrap();
    let judged =
        s.sh("dumpe2fs -h disk.img | awk '/^Free blocks/ {n = $3} /^Block size/ {print n * $3}'");
    assert_eq!(judged.ok().trim(), free.to_string());

    assert!(OpenOptions::new().check(s.path("disk.img")).unwrap().is_clean());
    s.sh("debugfs -w -R 'set_inode_field pipe links_count 5' disk.img").ok();
    let report = OpenOptions::new().check(s.path("disk.img")).unwrap();
    assert!(!report.is_clean() && !report.is_repaired, "{report:?}");
    assert!(OpenOptions::new().write(true).check(s.path("disk.img")).unwrap().is_repaired);
    s.assert_clean("disk.img");
}

#[test]
fn a_header_that_a_guest_wrote_names_no_file_of_the_host() {
    let s = Scratch::new();
    s.sh("mkdir tree; echo secret >tree/file; mke2fs -q -t ext4 -d tree neighbour 4M
        qemu-img create -q -f qcow2 guest 4M; qemu-img create -q -f qcow2 -u -b neighbour -F raw header 4M
        qemu-io -c \"write -s header 0 $(stat -c %s header)\" guest; qemu-img convert -O raw guest theirs")
        .ok();
    s.sh("$PLATTERFS clone guest ours; cmp ours theirs").ok();
    s.sh("$PLATTERFS cat --allow-backing guest file").fails_with(&["needs another file"]);
}

#[test]
fn a_journal_that_awaits_replay_stops_resize_and_trim() {
    let s = Scratch::new();
    s.sh(
        "mke2fs -q -t ext4 live 16M; mkdir m; timeout 20 mount -o loop live m; trap 'umount m' EXIT
        echo data >m/file; sync -f m; cp live disk.img; cp disk.img before",
    )
    .ok();
    for command in ["resize --size 12M", "trim"] {
        s.sh(&format!("$PLATTERFS {command} disk.img")).fails_with(&["not cleanly unmounted"]);
    }
    s.sh("cmp disk.img before").ok();
}

#[test]
fn another_formats_option_gets_a_notice() {
    let s = Scratch::new();
    s.sh("mke2fs -q -t ext4 disk.img 4M").ok();
    let mount = Mount::new(&s.path("disk.img"), "nopoll,norock");
    assert!(mount.log().contains("`norock` is ignored"), "{}", mount.log());
    mount.unmount();
}
