//! Paths and owners as the system sees them.

use std::io::ErrorKind;

use crate::common::Scratch;
use crate::{assert_all_clean, assert_refused, boot_file, debugfs, disk, platterfs, stored};

#[test]
fn reads_cross_mount_points_in_both_directions() {
    let s = disk("rmdir root/boot/firmware");
    let implied = platterfs(&s, "cat disk.img /boot/config.txt");
    assert!(implied.stderr.contains("using partition 2 as the root"), "{}", implied.stderr);
    assert_eq!(implied.ok(), "gpu_mem=16\n");
    let asked = platterfs(&s, "cat -i disk.img /home/pi/accounts");
    assert_eq!(asked.stderr, "");
    assert!(asked.ok().starts_with("root:x:0:0"));
    assert_eq!(platterfs(&s, "ls -i disk.img /srv/../boot").ok(), "config.txt\nfirmware\n");
    assert_eq!(platterfs(&s, "ls --partition 2 disk.img /home").ok(), "shadowed\n");
    platterfs(&s, "get -i disk.img / copy").ok();
    let copied = "cat copy/boot/firmware/config.txt copy/home/pi/rc copy/srv/data; ls copy/home";
    assert_eq!(s.sh(copied).ok(), "gpu_mem=16\ncolor=no\nsigned\nlost+found\npi\n");
}

#[test]
fn info_names_the_system_and_inspect_chooses_the_root() {
    let s = disk("");
    let name = "Debian GNU/Linux 12 (bookworm)";
    assert!(platterfs(&s, "info disk.img").ok().contains(name));
    assert_eq!(platterfs(&s, "info --json disk.img").json()["system"], name);
    assert_eq!(platterfs(&s, "info -i --json disk.img").json()["partition"], 2);
    platterfs(&s, "label -i disk.img rootfs").ok();
    assert!(debugfs(&s, 2, "stats").contains("rootfs"));
    assert_refused(&s, "mkfs -i --force -t ext4 disk.img", &["--volume"]);
}

#[test]
fn inspect_is_not_implied_with_two_roots() {
    let s = disk("mkdir home/etc; : >home/etc/fstab");
    assert_refused(&s, "mkdir disk.img /new", &["several volumes"]);
    assert_eq!(platterfs(&s, "cat -i --partition 2 disk.img /home/pi/rc").ok(), "color=no\n");
}

#[test]
fn a_tree_is_put_into_each_volume_and_belongs_to_root() {
    let s = disk("");
    s.sh("umask 022; mkdir -p o/{boot/firmware,etc/sudoers.d,home/pi}; echo on >o/boot/firmware/ssh
          echo new >o/home/pi/rc; ln o/boot/firmware/ssh o/etc/sudoers.d/pi; ln o/{boot/firmware,home}/ssh
          chown -R 1234:1234 o")
        .ok();
    platterfs(&s, "put -i disk.img o/. /").ok();
    platterfs(&s, "mkdir -i --owner pi --mode 700 disk.img /home/pi/.ssh").ok();
    assert_eq!(boot_file(&s, "ssh"), "on\n");
    assert_eq!(stored(&s, 2, "/boot/firmware/ssh"), "");
    assert_eq!(stored(&s, 2, "/etc/sudoers.d"), "0755 0 0");
    assert_eq!(stored(&s, 3, "/ssh"), "0644 0 0");
    assert_eq!(stored(&s, 3, "/pi/rc"), "0644 1000 1000");
    assert_eq!(debugfs(&s, 3, "cat /pi/rc"), "new\n");
    assert_eq!(stored(&s, 3, "/pi/.ssh"), "0700 1000 1000");
    s.sh_as_user(
        "umask 022; platterfs mkdir -i disk.img /d; echo | platterfs put -i disk.img - /f",
    )
    .ok();
    assert_eq!([stored(&s, 2, "/d"), stored(&s, 2, "/f")], ["0755 0 0", "0644 0 0"]);
    assert_all_clean(&s);
}

#[test]
fn a_write_beneath_a_mount_point_gets_a_notice() {
    let s = disk("");
    s.sh("mkdir -p o/boot/firmware plain/boot/firmware; echo | tee f o/boot/firmware/f").ok();
    let says = |line: &str| {
        let (command, rest) = line.split_once(' ').unwrap();
        let outcome = platterfs(&s, &format!("{command} --partition 2 disk.img {rest}")).exits(0);
        outcome.stderr.matches("mounts another volume on /boot/firmware").count()
    };
    for line in [
        "put f /boot/firmware/",
        "put o/. /",
        "put o/boot /",
        "mkdir /boot/firmware/d",
        "ln /boot/firmware/f /boot/firmware/d/g",
        "chmod 600 /boot/firmware/f",
        "mv /boot/firmware/f /boot/firmware/h",
        "rm /boot/firmware/h",
    ] {
        assert_eq!(says(line), 1, "{line}");
    }
    assert_eq!(["put f /boot/", "put plain/. /", "mkdir /boot/d"].map(says), [0; 3]);
}

#[test]
fn moves_links_and_removals_cross_mount_points_as_on_linux() {
    let s = disk(
        "ln home/pi/rc home/pi/twin; truncate -s 3M home/pi/sparse; echo end >>home/pi/sparse",
    );
    assert_refused(&s, "ln -i disk.img /etc/passwd /home/p", &["another volume"]);
    assert_refused(&s, "ln -si disk.img x /boot/firmware/l", &["FAT cannot hold a symlink"]);
    assert_refused(&s, "mv -i disk.img /home/pi /boot/firmware", &["symlink", "not moved"]);
    assert_refused(&s, "mv -i disk.img /boot /home", &["mount point"]);
    assert_refused(&s, "mv -i disk.img /home /h", &["mount point"]);
    assert_refused(&s, "mv -i disk.img /srv/data /", &["mounts /srv read-only"]);
    assert_refused(&s, "mkdir -i disk.img /srv/d", &["mounts /srv read-only"]);
    platterfs(&s, "mv -i disk.img /home/pi /usr").ok();
    platterfs(&s, "mv -i disk.img /boot/firmware/config.txt /home").ok();
    assert_eq!([stored(&s, 2, "/usr/pi/rc"), stored(&s, 3, "/pi")], ["0644 1000 1000", ""]);
    assert!(debugfs(&s, 2, "stat /usr/pi/twin").contains("Links: 2"));
    assert_eq!(debugfs(&s, 2, "cat /usr/pi/sparse"), "\0".repeat(3 << 20) + "end\n");
    assert_eq!(debugfs(&s, 3, "cat /config.txt"), "gpu_mem=16\n");
    platterfs(&s, "rm -ri disk.img /home").fails_with(&["/home: this is a mount point"]);
    assert_eq!(stored(&s, 3, "/config.txt"), "");
    assert_eq!(stored(&s, 2, "/home/shadowed"), "0777 0 0");
    assert_all_clean(&s);
}

#[test]
fn a_user_mounts_the_whole_system() {
    let s = disk("mkdir root/many; touch root/many/{1..300}");
    let script = "mkdir m; platterfs mount -o inspect,fakeroot disk.img m
        cat m/boot/config.txt; ls m/many | wc -l; ls m/boot/firmware/../../srv
        echo on >m/boot/firmware/ssh; mv m/home/pi/rc m/etc/
        exec 3<m/etc/group; rm m/etc/group; head -1 <&3; exec 3<&-
        (echo more >>m/srv/data || true) 2>&1 | grep -o 'Read-only file system'
        stat -f -c %b m/boot/firmware m | uniq | wc -l
        platterfs unmount m";
    let expected = "gpu_mem=16\n300\ndata\nlost+found\nroot:x:0:\nRead-only file system\n2\n";
    assert_eq!(s.sh_as_user(script).ok(), expected);
    assert_eq!(boot_file(&s, "ssh"), "on\n");
    assert_eq!([debugfs(&s, 2, "cat /etc/rc"), stored(&s, 3, "/pi/rc")], ["color=no\n", ""]);
    assert_all_clean(&s);
}

#[test]
fn the_library_inspects() {
    let s: Scratch = disk("");
    let mut options = platterfs::OpenOptions::new();
    let system = options.inspect(true).write(true).open(s.path("disk.img")).unwrap();
    system.write("/boot/config.txt", "changed").unwrap();
    assert_eq!(
        system.rename("/etc/group", "/home/g").unwrap_err().kind(),
        ErrorKind::CrossesDevices
    );
    assert_eq!(system.write("/srv/data", "").unwrap_err().kind(), ErrorKind::ReadOnlyFilesystem);
    system.close().unwrap();
    assert_eq!(boot_file(&s, "config.txt"), "changed");
    assert_all_clean(&s);
    let memory = platterfs::MemoryImage::from(s.read("disk.img"));
    let implied = platterfs::OpenOptions::new().open_memory(&memory).unwrap();
    assert_eq!(implied.read("/home/pi/rc").unwrap(), b"color=no\n");
}

#[test]
fn the_recipe_for_cloud_images_works_on_a_disk_with_several_volumes() {
    let recipes = include_str!("../../docs/guides/recipes.md");
    let section = recipes.split("## Change a cloud image").nth(1).unwrap();
    let commands = section.split("```sh\n").nth(1).unwrap().split("```").next().unwrap();
    let s = disk("echo key >key.pub");
    s.sh("qemu-img convert -O qcow2 disk.img debian.qcow2").ok();
    s.sh_as_user(commands).ok();
    s.sh("qemu-img convert -O raw debian.qcow2 disk.img").ok();
    let modes = ["/root/.ssh", "/root/.ssh/authorized_keys"].map(|path| stored(&s, 2, path));
    assert_eq!(modes, ["0700 0 0", "0600 0 0"]);
}
