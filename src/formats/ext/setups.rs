//! The ext volumes of the simulation tests, with e2fsprogs and the kernel as makers and judges.

use std::fmt::Write;
use std::fs;
use std::os::unix::fs::PermissionsExt;
use std::sync::Arc;

use super::disk::features::Features;
use super::open::read_primary;
use crate::device::Device;
use crate::device::testing::Memory;
use crate::fs::{Format, Kind};
use crate::simulation::outside::{Image, head};
use crate::simulation::{
    Access, DeepTree, Failure, Leftovers, NOW, PERMISSIONS, Properties, Setup, Source, Suite,
    Tools, Verdict, preset,
};

const UUID: &str = "706c6174-7465-4266-b320-70726f6f6673";

const fn ours(name: &'static str, format: Format, kib: u64, cluster_size: u64) -> Setup {
    Setup { name, format, kib, source: Source::Ours { cluster_size }, tools: &E2fsprogs }
}

const fn theirs(name: &'static str, format: Format, kib: u64, arguments: &'static str) -> Setup {
    Setup { name, format, kib, source: Source::Theirs(arguments), tools: &E2fsprogs }
}

pub static SUITES: &[Suite] = &[
    Suite {
        name: "ext2",
        setups: EXT2,
        access: Access::Writable { roomy: ours("roomy-ext2", Format::EXT2, 64 << 10, 1024) },
    },
    Suite {
        name: "ext4",
        setups: EXT4,
        access: Access::Writable { roomy: ours("roomy-ext4", Format::EXT4, 64 << 10, 1024) },
    },
];

static EXT2: &[Setup] = &[
    ours("ext2-1k", Format::EXT2, 2048, 1024),
    ours("ext2-4k", Format::EXT2, 4096, 4096),
    theirs("ext2-groups", Format::EXT2, 3072, "-b 1024 -g 512 -N 768 -O ^resize_inode"),
    theirs("ext2-4k-theirs", Format::EXT2, 4096, "-b 4096 -N 768"),
    theirs("ext2-small-inodes", Format::EXT2, 2048, "-b 2048 -I 128 -N 256 -O ^dir_index"),
];

static EXT4: &[Setup] = &[
    ours("ext4-1k", Format::EXT4, 4096, 1024),
    ours("ext4-4k", Format::EXT4, 10_240, 4096),
    theirs("ext3", Format::EXT3, 3072, "-b 1024 -N 768"),
    theirs("ext4-theirs", Format::EXT4, 10_240, "-b 4096 -N 768 -O orphan_file,metadata_csum_seed"),
    theirs("ext4-inline", Format::EXT4, 3072, "-b 1024 -N 768 -O inline_data"),
    theirs("ext4-meta-bg", Format::EXT4, 5120, "-b 1024 -g 256 -N 960 -O meta_bg,^resize_inode"),
    theirs(
        "ext4-no-csum",
        Format::EXT4,
        4096,
        "-b 1024 -g 1024 -O ^metadata_csum,^64bit,uninit_bg",
    ),
    theirs("ext4-no-journal", Format::EXT4, 3072, "-b 1024 -g 1024 -N 768 -O ^has_journal"),
    theirs(
        "ext4-bare",
        Format::EXT4,
        3072,
        "-b 2048 -N 768 -O ^has_journal,^metadata_csum,inline_data",
    ),
];

/// Features that few volumes have.
static FEATURES: &[Setup] = &[
    theirs("ext4-quota", Format::EXT4, 4096, "-b 1024 -N 768 -O quota,project,ea_inode"),
    theirs("ext4-casefold", Format::EXT4, 3072, "-b 1024 -N 768 -O casefold"),
    theirs("ext4-ea-inode", Format::EXT4, 3072, "-b 1024 -N 768 -O ea_inode,verity,encrypt"),
    theirs("ext4-two-backups", Format::EXT4, 4096, "-b 1024 -g 512 -N 768 -O sparse_super2"),
    theirs(
        "ext4-two-backups-meta-bg",
        Format::EXT4,
        4352,
        "-b 1024 -g 256 -N 960 -O sparse_super2,meta_bg,^resize_inode",
    ),
    theirs("ext4-mmp", Format::EXT4, 3072, "-b 1024 -N 768 -O mmp"),
    theirs("ext4-bigalloc", Format::EXT4, 6144, "-b 1024 -C 4096 -N 768 -O bigalloc"),
    theirs(
        "ext4-bigalloc-bare",
        Format::EXT4,
        5120,
        "-b 1024 -C 4096 -g 256 -N 768 -O bigalloc,^has_journal,^metadata_csum",
    ),
    theirs(
        "ext4-android",
        Format::EXT4,
        3072,
        "-b 1024 -N 768 -O quota,casefold,ea_inode,^has_journal,^metadata_csum",
    ),
];

struct E2fsprogs;

impl Tools for E2fsprogs {
    fn mkfs(&self, setup: &Setup, arguments: &str, blank: &dyn Device) -> Verdict<Arc<Memory>> {
        let (format, fixed) = (setup.format, format!("-U {UUID} -E nodiscard,hash_seed={UUID}"));
        let command = format!("mke2fs -qF -t {format} {fixed} {arguments} \"$0\"");
        let volume = Image::after(blank, &at_fixed_time(&command))?;
        if setup.has(Properties::KEEPS_SPELLING) {
            // The root folds case, and so every directory that is made in it.
            return debugfs(&*volume, "sif / flags 0x40080000");
        }
        if setup.has(Properties::PRESET) { add_preset(&volume) } else { Ok(volume) }
    }

    fn extra_setups(&self) -> &'static [Setup] {
        FEATURES
    }

    fn properties(&self, setup: &Setup) -> Properties {
        let asks = |word| matches!(setup.source, Source::Theirs(flags) if flags.contains(word));
        let ext4 = setup.format == Format::EXT4;
        let mut properties = Properties::empty();
        properties.set(Properties::JOURNAL, setup.format != Format::EXT2 && !asks("^has_journal"));
        properties.set(Properties::CHECKSUMS, ext4 && !asks("^metadata_csum"));
        properties.set(Properties::EXTENTS, ext4);
        // We never make inline data ourselves.
        properties.set(Properties::PRESET, asks("inline_data"));
        properties.set(Properties::CLUSTERS, asks("bigalloc"));
        properties.set(Properties::KEEPS_SPELLING, asks("casefold"));
        properties.set(Properties::QUOTAS, asks("quota"));
        properties
    }

    fn judge(&self, _: &Setup, device: &dyn Device) -> Verdict {
        e2fsck(device, "")
    }

    /// We pack extent trees between calls, so a volume that was cut off inside one may have a tree
    /// that is sound but loose.
    fn judge_soundness(&self, setup: &Setup, device: &dyn Device) -> Verdict {
        e2fsck(device, if setup.format == Format::EXT4 { "-E no_optimize_extents" } else { "" })
    }

    fn leftovers(&self) -> Leftovers {
        Leftovers {
            always: &[
                "dirty",
                "leaked",
                // Counts, inodes that have no name yet or any more, and blocks past a file's end.
                "counter",
                "link-count",
                "block-count",
                "inode-bitmap",
                "detached",
                "orphan-list",
                "quota",
                "size",
            ],
            renaming: &[
                "cross-linked",
                "duplicate-name",
                "link-count",
                "directory-link",
                "dot-entry",
            ],
            relocating: &[],
        }
    }

    fn replays(&self, device: &dyn Device) -> Verdict<Vec<(&'static str, Arc<Memory>)>> {
        let features = Features::of(&read_primary(device)?);
        let mut replays = Vec::new();
        // Both would watch the block of a writer that was cut off for most of a minute.
        if !features.contains(Features::MMP) {
            replays.push(("e2fsck", replay_by_e2fsck(device)?));
        }
        // Many kernels are built without quota files or Unicode tables.
        if !features.intersects(Features::MMP | Features::QUOTA | Features::CASEFOLD) {
            replays.push(("the kernel", replay_by_kernel(device)?));
        }
        Ok(replays)
    }

    fn cycles(&self, tree: &DeepTree<'_>) -> Verdict<[Arc<Memory>; 2]> {
        let top = tree.top.0;
        let above = tree.above_bottom.0;
        let script = format!("cd <{above}>\nunlink BOTTOM\nln <{top}> BOTTOM");
        Ok([debugfs(tree.disk, &script)?, debugfs(tree.disk, &(script + "\nunlink /TOP"))?])
    }
}

fn at_fixed_time(command: &str) -> String {
    format!("export E2FSPROGS_FAKE_TIME={}; {command}", NOW.secs)
}

fn e2fsck(device: &dyn Device, flags: &str) -> Verdict {
    let routine =
        ["e2fsck ", "MMP interval", "Pass 1:", "Pass 2:", "Pass 3:", "Pass 4:", "Pass 5:"];
    Image::of(device)
        .require_silence(&at_fixed_time(&format!("e2fsck -fn {flags} \"$0\"")), &routine)
}

/// Has e2fsck replay the journal and release orphans, but repair nothing.
fn replay_by_e2fsck(device: &dyn Device) -> Verdict<Arc<Memory>> {
    let image = Image::of(device);
    match image.run(&at_fixed_time("e2fsck -p \"$0\"")) {
        (Some(0 | 1), said) if !said.contains("check forced") => Ok(image.load()),
        (_, said) => Err(Failure(format!("e2fsck's replay:\n{}", head(&said)))),
    }
}

/// Has the kernel mount and unmount the volume, in a namespace that takes the mount with it.
fn replay_by_kernel(device: &dyn Device) -> Verdict<Arc<Memory>> {
    let folder = tempfile::tempdir().unwrap();
    let sudo = if rustix::process::geteuid().is_root() { "" } else { "sudo -n" };
    let script = "mount -t ext4 -o loop,noinit_itable \"$0\" \"$1\" && umount \"$1\"";
    let folder = folder.path().display();
    Image::after(device, &format!("{sudo} unshare -m sh -c '{script}' \"$0\" '{folder}'"))
}

/// Has debugfs run `script` on a copy.
fn debugfs(device: &dyn Device, script: &str) -> Verdict<Arc<Memory>> {
    Image::after(device, &at_fixed_time(&format!("echo '{script}' | debugfs -w -f - \"$0\"")))
}

fn add_preset(volume: &Memory) -> Verdict<Arc<Memory>> {
    let folder = tempfile::tempdir().unwrap();
    let mut script = String::new();
    for (number, (path, kind, bytes)) in preset::nodes().enumerate() {
        let source = folder.path().join(number.to_string());
        fs::write(&source, bytes).unwrap();
        fs::set_permissions(&source, fs::Permissions::from_mode(PERMISSIONS.into())).unwrap();
        match kind {
            Kind::Directory => writeln!(script, "mkdir {path}").unwrap(),
            _ => writeln!(script, "write {} {path}", source.display()).unwrap(),
        }
    }
    debugfs(volume, &script)
}

#[test]
fn a_leaf_that_splits_beside_a_half_empty_one_is_repacked() {
    crate::simulation::random::replay("ext4-meta-bg", 59);
}

#[test]
fn rare_features_survive_random_calls_and_power_cuts() {
    for setup in FEATURES {
        crate::simulation::random::replay(setup.name, 0);
        (0..2).for_each(|seed| crate::simulation::power_cut::replay(setup.name, seed));
    }
}
