//! The formats of the matrix. Each is made once, by its own tool.

use std::sync::LazyLock;

use crate::common::{Scratch, noise};
use crate::sparse::{Sparse, make_poisoned};

pub const MIB: u64 = 1 << 20;

/// The size of the device that each tool formats. FAT32 needs a little over 32 MiB.
pub const SIZE: u64 = 40 * MIB;

#[derive(Clone, Copy, PartialEq)]
pub enum Class {
    /// A volume that we write.
    Writable,
    /// A file system that we do not write.
    Foreign,
    /// A format whose tool writes only a header. It gets some data in its middle.
    Wrapper,
    /// A wrapper whose header is at the end of the device.
    EndWrapper,
    /// A virtual disk that holds an ext4 volume. `blkid` does not know it.
    Container,
}

pub struct Format {
    pub name: &'static str,
    /// The `TYPE` that `blkid` gives.
    pub blkid: &'static str,
    pub class: Class,
    /// Every sector that the tool wrote.
    pub written: Sparse,
}

/// The name, `blkid`'s type, the class, and the command that formats the file `$1`.
type Recipe = (&'static str, &'static str, Class, &'static str);

#[rustfmt::skip]
const ON_HOST: &[Recipe] = &[
    ("fat16", "vfat", Class::Writable, "mkfs.fat -F16 -n SMALL $1; mcopy -i $1 tree/* ::"),
    ("fat32", "vfat", Class::Writable, "mkfs.fat -F32 -s1 -n LARGE $1; mcopy -i $1 tree/* ::"),
    ("exfat", "exfat", Class::Writable, "mkfs.exfat -L camera $1"),
    ("ext2", "ext2", Class::Writable, "mke2fs -qF -t ext2 -b4096 -N64 -E nodiscard -d tree $1"),
    ("ext4", "ext4", Class::Writable, "mke2fs -qF -t ext4 -L root -N64 -E nodiscard -d tree $1"),
    // These variables make mkfs.xfs accept less than 300 MiB.
    ("xfs", "xfs", Class::Foreign, "TEST_DIR=1 TEST_DEV=1 QA_CHECK_FS=1 mkfs.xfs -qfK -L red $1"),
    ("btrfs", "btrfs", Class::Foreign, "mkfs.btrfs -qfKM -L butter $1"),
    ("ntfs", "ntfs", Class::Foreign, "mkfs.ntfs -qQF -L Windows $1; ntfscp $1 tree/file file"),
    ("udf", "udf", Class::Foreign, "mkudffs $1"),
    ("minix", "minix", Class::Foreign, "mkfs.minix -3 -i 64 $1"),
    ("erofs", "erofs", Class::Foreign, "rm $1; mkfs.erofs --quiet $1 tree"),
    ("squashfs", "squashfs", Class::Foreign, "rm $1; mksquashfs tree $1 -quiet -no-progress"),
    ("iso", "iso9660", Class::Foreign, "rm $1; genisoimage -quiet -R -V DISC -o $1 tree"),
    ("swap", "swap", Class::Wrapper, "mkswap -q -L spare $1"),
    ("luks1", "crypto_LUKS", Class::Wrapper, "luks --type luks1 $1"),
    ("luks2", "crypto_LUKS", Class::Wrapper,
        "luks --label vault --pbkdf pbkdf2 --luks2-keyslots-size 256k --offset 2048 $1"),
    ("verity", "DM_verity_hash", Class::Foreign, "rm $1; veritysetup format tree/file $1"),
    ("qcow2", "", Class::Container,
        "mke2fs -q -t ext4 -N64 -d tree inner 4M; rm $1; qemu-img convert -O qcow2 inner $1"),
];

const HOST_PRELUDE: &str = "
    luks() { cryptsetup luksFormat -q --pbkdf-force-iterations 1000 -s 256 -d tree/file \"$@\"; }";

/// These tools need a block device, so they run under user-mode Linux.
#[rustfmt::skip]
const IN_GUEST: &[Recipe] = &[
    ("md0.90", "linux_raid_member", Class::EndWrapper, "mirror 0.90 $1"),
    ("md1.0", "linux_raid_member", Class::EndWrapper, "mirror 1.0 $1"),
    ("md1.1", "linux_raid_member", Class::Wrapper, "mirror 1.1 $1"),
    ("md1.2", "linux_raid_member", Class::Wrapper, "mirror 1.2 $1"),
    ("lvm", "LVM2_member", Class::Wrapper,
        "vgcreate -q --config 'backup{backup=0 archive=0}' --devices $1 group $1"),
];

/// The guest's root is the host's, so the tools get a `/run` of their own.
const GUEST_PRELUDE: &str = "
    mount -n -t tmpfs none /run
    export MDADM_NO_UDEV=1 LVM_SYSTEM_DIR=/run/lvm
    for module in md-mod raid1; do insmod /usr/lib/uml/modules/*/kernel/drivers/md/$module.ko; done
    mirror() {
        mdadm --create /dev/md0 --run --quiet --metadata $1 --level 1 -n 2 $2 missing
        mdadm --stop --quiet /dev/md0
    }";

pub static FORMATS: LazyLock<Vec<Format>> = LazyLock::new(|| {
    let scratch = Scratch::new();
    scratch.write("tree/file", noise(1, 100 << 10));
    let collect = |&(name, blkid, class, _): &Recipe| {
        if matches!(class, Class::Wrapper | Class::EndWrapper) {
            scratch.patch(name, SIZE / 2, &noise(2, 64 << 10));
        }
        let written = Sparse::written_to(&scratch.path(name));
        std::fs::remove_file(scratch.path(name)).unwrap();
        Format { name, blkid, class, written }
    };
    let mut formats = Vec::new();
    for recipe @ (name, .., command) in ON_HOST {
        make_poisoned(&scratch.path(name), SIZE);
        scratch.sh(&format!("{HOST_PRELUDE}\nset -- {name}; {command}")).ok();
        formats.push(collect(recipe));
    }
    // `scripts/test.sh` unpacks mdadm here if it is not installed.
    let unpacked = concat!(env!("CARGO_MANIFEST_DIR"), "/target/mdadm");
    let mut script = format!("PATH+=':{unpacked}/sbin:{unpacked}/usr/sbin'{GUEST_PRELUDE}");
    for (letter, (name, .., command)) in ('a'..).zip(IN_GUEST) {
        make_poisoned(&scratch.path(name), SIZE);
        script += &format!("\nset -- /dev/ubd{letter}; {command}; sync $1");
    }
    let disks: Vec<_> = IN_GUEST.iter().map(|(name, ..)| *name).collect();
    scratch.linux(&disks, &script).ok();
    formats.extend(IN_GUEST.iter().map(collect));
    formats
});

pub fn format(name: &str) -> &'static Format {
    FORMATS.iter().find(|format| format.name == name).unwrap()
}
