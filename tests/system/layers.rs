//! An fstab that leads into LVM and into Btrfs subvolumes.

use crate::common::Scratch;
use crate::common::kernel::KernelMount;
use crate::platterfs;

#[test]
fn btrfs_subvolumes_are_mounted_by_path_and_by_id() {
    let s = Scratch::new();
    s.sh("truncate -s 120M disk.img; mkfs.btrfs -q -L pool disk.img").ok();
    let mount = KernelMount::with(&s.path("disk.img"), "btrfs", "rw");
    let fill = r#"for name in @ @home @log; do btrfs -q subvolume create $name; done
        mkdir -p @/{etc,home,var/log}; echo pi >@home/user; echo booted >@log/messages
        echo 'NAME=Arch' >@/etc/os-release
        printf '%s\n' 'LABEL=pool / btrfs subvol=/@' 'LABEL=pool /home btrfs noatime,subvol=@home' \
            "LABEL=pool /var/log btrfs subvolid=$(btrfs inspect-internal rootid @log)" >@/etc/fstab
        btrfs -q subvolume snapshot @ .old; echo current >@/etc/state"#;
    s.sh(&format!("cd {}; {fill}", mount.dir.display())).ok();
    drop(mount);
    let cat = |path: &str| platterfs(&s, &format!("cat -i disk.img {path}")).ok();
    let paths = ["/etc/state", "/home/user", "/home/../var/log/messages"];
    assert_eq!(paths.map(cat), ["current\n", "pi\n", "booted\n"]);
    assert_eq!(platterfs(&s, "cat -i --subvol .old disk.img /home/user").ok(), "pi\n");
    assert_eq!(platterfs(&s, "info --json disk.img").json()["system"], "Arch");
    platterfs(&s, "mkdir -i disk.img /new").fails_with(&["btrfs", "read-only"]);
}

#[test]
fn logical_volumes_are_mounted_by_both_of_their_names() {
    let s = Scratch::new();
    s.write(
        "root/etc/fstab",
        "/dev/mapper/my--vg-var--log /log ext4\n/dev/my-vg/home /home ext4\n",
    );
    s.write("file", "text\n");
    s.sh("truncate -s 16M disk.img; echo , | sfdisk -q disk.img").ok();
    let make = "vgcreate -qq -s 1M my-vg /dev/ubda1
        for name in root home var-log; do lvcreate -qqy -Wn -Zn -n $name -l 3 my-vg; done
        mke2fs -qF -t ext4 -d root /dev/mapper/my--vg-root
        mke2fs -qF -t ext4 /dev/mapper/my--vg-home; mke2fs -qF -t ext4 /dev/mapper/my--vg-var--log
        vgchange -qq -an my-vg; sync /dev/ubda";
    s.linux(&["disk.img"], &[include_str!("../mappers/prelude.sh"), make].concat()).ok();
    platterfs(&s, "put disk.img file /log/messages").ok();
    platterfs(&s, "put disk.img file /home/notes").ok();
    let list = |name: &str| platterfs(&s, &format!("ls --volume my-vg/{name} disk.img")).ok();
    let expected = ["lost+found\nmessages\n", "lost+found\nnotes\n", "etc\nlost+found\n"];
    assert_eq!(["var-log", "home", "root"].map(list), expected);
}
