//! Runs the commands of the manual's recipes, as they are written there.

use std::path::Path;

use crate::common::{BINARY, Scratch, noise};

const RECIPES: &str = include_str!("../../docs/guides/recipes.md");

/// Runs the `sh` blocks under a heading, and unmounts `pi` however that ends.
fn follow(s: &Scratch, heading: &str) {
    let section = RECIPES.split("\n## ").find(|section| section.starts_with(heading)).unwrap();
    let blocks = section.split("```sh\n").skip(1).map(|rest| rest.split("```").next().unwrap());
    let folder = Path::new(BINARY).parent().unwrap().display();
    let commands: String = blocks.collect();
    assert!(commands.contains("platterfs"));
    s.sh(&format!(
        "PATH={folder}:$PATH; trap 'platterfs unmount --lazy pi || true' EXIT\n{commands}"
    ))
    .ok();
}

#[test]
fn every_recipe_is_tried() {
    assert_eq!(RECIPES.matches("\n## ").count(), 4);
}

#[test]
fn a_raspberry_pi_card() {
    let s = Scratch::new();
    s.write("config.txt", "arm_64bit=1\n");
    s.write("root/etc/hostname", "raspberrypi\n");
    s.write("app", noise(1, 50_000));
    s.sh("mkdir root/opt; truncate -s 40M made.img; printf ',8M,c\\n,\\n' | sfdisk -q made.img
          mkfs.fat -n bootfs --offset 2048 made.img 8192; mcopy -i made.img@@1M config.txt ::
          mke2fs -qF -t ext4 -b 4096 -L rootfs -E offset=$((9 << 20)) -d root made.img 31M
          xz -0 < made.img > raspios.img.xz")
        .ok();
    follow(&s, "Edit a Raspberry Pi card");
    s.sh("xz -d kiosk.img.xz; tail -c +$(((9 << 20) + 1)) kiosk.img > root.img").ok();
    s.assert_clean("root.img");
    assert_eq!(
        s.sh("mtype -i kiosk.img@@1M ::ssh; mtype -i kiosk.img@@1M ::config.txt").ok(),
        "arm_64bit=1\ndtparam=spi=on\n"
    );
    assert_eq!(s.sh("debugfs -R 'cat /etc/hostname' root.img").ok(), "kiosk\n");
    s.sh("debugfs -R 'cat /opt/app' root.img | cmp - app").ok();
    assert!(s.path("kiosk.img").metadata().unwrap().len() < 40 << 20);
}

#[test]
fn an_efi_partition() {
    let s = Scratch::new();
    s.write("loader.efi", noise(1, 90_000));
    follow(&s, "Build an EFI partition");
    s.assert_clean("esp.img");
    s.sh("mtype -i esp.img ::EFI/BOOT/BOOTX64.EFI | cmp - loader.efi").ok();
}

#[test]
fn a_damaged_card() {
    let s = Scratch::new();
    s.write("KEPT.JPG", noise(1, 8192));
    s.write("LOST.JPG", noise(2, 8192));
    s.make_image("card", "fat16", 16);
    s.write("Deleted.jpg", noise(3, 8192));
    s.sh("mcopy -i card KEPT.JPG LOST.JPG Deleted.jpg ::; mdel -i card ::Deleted.jpg").ok();
    let entry = s.read("card").windows(11).position(|name| name == b"LOST    JPG").unwrap();
    s.patch("card", entry as u64, &[0xe5]);
    follow(&s, "Rescue a damaged card");
    s.assert_clean("card.img");
    s.sh("cmp undeleted/Deleted.jpg Deleted.jpg").ok();
    s.sh("cmp saved/KEPT.JPG KEPT.JPG; cmp mended/FOUND.000/* LOST.JPG").ok();
}

#[test]
fn a_cloud_image() {
    let s = Scratch::new();
    s.write("key.pub", "ssh-ed25519 AAAA\n");
    s.make_image("raw.img", "ext4", 16);
    s.sh("qemu-img convert -O qcow2 raw.img debian.qcow2").ok();
    follow(&s, "Change a cloud image");
    s.sh("qemu-img check debian.qcow2; qemu-img convert -O raw debian.qcow2 raw.img").ok();
    s.assert_clean("raw.img");
    assert!(s.sh("debugfs -R 'stat /root/.ssh/authorized_keys' raw.img").ok().contains("0600"));
}
