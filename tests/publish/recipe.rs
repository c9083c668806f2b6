//! Runs the commands of the publishing guide, as they are written there.

use std::path::Path;

use crate::building::available;
use crate::common::{BINARY, Scratch, noise};

const GUIDE: &str = include_str!("../../docs/guides/publishing.md");
const PRIVATE: [&str; 8] = [
    "etc/machine-id",
    "etc/ssh/ssh_host_ed25519_key",
    "etc/ssh/ssh_host_rsa_key.pub",
    "home/pi/.bash_history",
    "var/cache/apt/archives/vim.deb",
    "var/lib/apt/lists/deb.debian.org_InRelease",
    "var/lib/systemd/random-seed",
    "var/log/journal/0123/system.journal",
];

#[test]
fn a_raspberry_pi_card_is_published() {
    let s = Scratch::new();
    PRIVATE.iter().for_each(|name| s.write(format!("root/{name}"), "TOP-SECRET\n"));
    s.write("root/etc/os-release", "PRETTY_NAME=\"Debian GNU/Linux 12\"\n");
    s.write("root/etc/ssh/sshd_config", "UsePAM yes\n");
    s.write("root/usr/bin/sh", noise(1, 200_000));
    s.write(
        "root/etc/fstab",
        "proc /proc proc defaults 0 0\nPARTUUID=5eed1234-01 /boot/firmware vfat defaults 0 2\n\
         PARTUUID=5eed1234-02 / ext4 defaults,noatime 0 1\n",
    );
    s.write("config.txt", "arm_64bit=1\n");
    s.sh("mkdir -p root/boot/firmware; ln -s usr/bin root/bin; truncate -s 644M card.img
          printf 'label-id: 0x5eed1234\n4M,40M,c\n44M,\n' | sfdisk -q card.img
          mkfs.fat -F32 -s1 -n bootfs --offset 8192 card.img 40960; mcopy -i card.img@@4M config.txt ::
          mke2fs -qF -t ext4 -b 4096 -L rootfs -E offset=$((44 << 20)) -d root card.img 600M")
        .ok();
    let blocks = GUIDE.split("```sh\n").skip(1).map(|rest| rest.split("```").next().unwrap());
    let directory = Path::new(BINARY).parent().unwrap().display();
    s.sh(&format!("PATH={directory}:$PATH\n{}", blocks.collect::<String>())).ok();

    s.sh("bmaptool -q copy kiosk.img.xz flashed
          dd if=flashed of=volume bs=1M skip=44 conv=sparse; mkdir out; debugfs -R 'rdump / out' volume")
        .ok();
    s.assert_clean("volume");
    assert!((100 << 20..120 << 20).contains(&available(&s, "volume")));
    s.sh("grep -c TOP-SECRET flashed").exits(1);
    assert_eq!(s.sh("mtype -i flashed@@4M ::config.txt").ok(), "arm_64bit=1\n");
    assert_eq!(
        s.sh("sfdisk --disk-id flashed; ls out/etc/ssh; cat out/etc/machine-id").ok(),
        "0x5eed1234\nsshd_config\n"
    );
    s.sh("test -x out/usr/local/sbin/first-boot; sh -n out/usr/local/sbin/first-boot
          grep ExecStart out/etc/systemd/system/multi-user.target.wants/first-boot.service")
        .ok();
}
