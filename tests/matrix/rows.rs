//! The rows of the matrix: how to run each subcommand, and the library, on an image.

use std::io;

use crate::common::{Outcome, Scratch, noise};
use crate::formats::format;
use crate::sparse::Sparse;

/// The image's name. It has no ending such as `.img`, which would let `build` replace it.
pub const IMAGE: &str = "card";
pub const COPY: &str = "copy";

#[derive(Clone, Copy, PartialEq)]
pub enum Effect {
    /// It never changes a byte of the image.
    Reads,
    /// It reads the image, and writes all that matters of it to [`COPY`].
    Copies,
    /// It changes the chosen volume.
    Edits,
    /// It changes every listed volume of a format that we write.
    EditsAll,
    /// It makes a new volume in the chosen place.
    Formats,
    /// It replaces the whole file, and is documented to replace a disk image without being asked.
    Rebuilds,
}

/// The flags that choose a volume.
#[derive(Clone, Copy, Default)]
pub enum Choice {
    #[default]
    Default,
    Partition(u32),
    Offset(u64),
}

enum How {
    /// Command lines, of which the last one's status counts. `@` stands for the flags that choose
    /// the volume, and the image.
    Lines(&'static [&'static str]),
    /// A mount with these arguments, and some writes through it.
    Mount(&'static str),
    /// A script that runs while `mount --raw` shows the chosen region in `mnt`.
    RawMount {
        name: &'static str,
        script: &'static str,
    },
    Library(fn(&Scratch, Choice) -> io::Result<()>),
}

pub struct Action {
    pub subcommand: &'static str,
    pub effect: Effect,
    how: How,
}

/// The subcommands that are given no image.
const TAKE_NO_IMAGE: &[&str] = &["help", "stats", "unmount"];

const LIBRARY: &str = "the library";

const RESIZE_RAW_FILES: &str = r#"for file in $(find mnt -type f -writable); do
    : >"$file"; truncate -s 1 "$file"; fails truncate -s +1 "$file"; fails sh -c "echo >>$file"
done"#;
/// The first file is the chosen region's.
const PUT_INTO_RAW_FILE: &str = r#"platterfs put "mnt/$(ls -U mnt | sed -n 1p)" payload /new"#;

pub fn actions() -> Vec<Action> {
    use Effect::{Copies, Edits, EditsAll, Formats, Reads, Rebuilds};
    let lines = |effect: Effect, lines: &'static [&'static str]| {
        let subcommand = lines.last().unwrap().split(' ').next().unwrap();
        Action { subcommand, effect, how: How::Lines(lines) }
    };
    let mount = |effect, line| Action { subcommand: "mount", effect, how: How::Mount(line) };
    let raw_mount = |effect, name, script| Action {
        subcommand: "mount",
        effect,
        how: How::RawMount { name, script },
    };
    let library = |effect, call| Action { subcommand: LIBRARY, effect, how: How::Library(call) };
    vec![
        lines(Reads, &["info @"]),
        lines(Reads, &["ls @"]),
        lines(Reads, &["cat @ /file"]),
        lines(Reads, &["get @ /file fetched"]),
        lines(Reads, &["fsck @"]),
        lines(Reads, &["undelete @ undeleted"]),
        lines(Reads, &["scan card"]),
        lines(Copies, &["clone card copy"]),
        lines(Copies, &["clone --rescue card copy"]),
        lines(Edits, &["fsck --repair @"]),
        lines(Edits, &["trim @"]),
        lines(Edits, &["defrag @"]),
        lines(Edits, &["resize --size min @"]),
        lines(Edits, &["resize --size min+1M @"]),
        lines(Edits, &["resize --size +1M @"]),
        lines(Edits, &["resize --size +20M @"]),
        lines(Edits, &["resize --size max @"]),
        lines(Edits, &["label @ OTHER"]),
        lines(Edits, &["put @ payload /new"]),
        lines(Reads, &["get --tar @ /file fetched"]),
        lines(Edits, &["put --tar @ payload.tar /unpacked"]),
        lines(Edits, &["rm @ /file"]),
        lines(Edits, &["rm -f --glob @ /f*"]),
        lines(EditsAll, &["put -i card payload /new"]),
        lines(EditsAll, &["fsck --all --repair card"]),
        lines(Edits, &["mkdir @ /directory"]),
        lines(Edits, &["mv @ /file /moved"]),
        lines(Edits, &["ln -s @ file /link"]),
        lines(Edits, &["chmod @ 400 /file"]),
        lines(Edits, &["chown @ 7:7 /file"]),
        lines(Edits, &["put @ /bin/busybox /busybox", "run @ -- /busybox touch /made"]),
        mount(Edits, "mount -o discard @ mnt"),
        mount(EditsAll, "mount --all card mnt"),
        raw_mount(Reads, "mount --raw: resize", RESIZE_RAW_FILES),
        raw_mount(Edits, "mount --raw: put", PUT_INTO_RAW_FILE),
        mount(EditsAll, "mount -i card mnt"),
        library(Edits, edit_with_library),
        lines(Formats, &["mkfs -t ext4 @"]),
        lines(Formats, &["mkfs -t fat16 --size 16M @"]),
        lines(Formats, &["clone other.img card"]),
        lines(Formats, &["clone --rescue other.img card"]),
        lines(Formats, &["clone --bmap card other.img copy"]),
        library(Formats, format_with_library),
        lines(Rebuilds, &["build layout.toml card"]),
        lines(Rebuilds, &["build --format qcow2 layout.toml card"]),
    ]
}

/// A folder with the files that the actions name.
pub fn workplace() -> Scratch {
    let scratch = Scratch::new();
    scratch.write("payload", noise(3, 300 << 10));
    scratch.tool("tar", &["-cf", "payload.tar", "payload"]).ok();
    scratch.write("layout.toml", "table = 'mbr'\n[[partition]]\nformat = 'fat12'\nsize = '2M'\n");
    Sparse::from_bytes(noise(4, 64 << 10)).save(&scratch.path("other.img"));
    scratch
}

fn edit_with_library(scratch: &Scratch, choice: Choice) -> io::Result<()> {
    let mut options = platterfs::OpenOptions::new();
    match choice {
        Choice::Default => &mut options,
        Choice::Partition(number) => options.partition(number),
        Choice::Offset(bytes) => options.offset(bytes),
    };
    let volume = options.write(true).open(scratch.path(IMAGE))?;
    volume.write("/new", scratch.read("payload"))?;
    volume.close()
}

fn format_with_library(scratch: &Scratch, choice: Choice) -> io::Result<()> {
    let mut options = platterfs::MkfsOptions::new("exfat");
    match choice {
        Choice::Default => &mut options,
        Choice::Partition(number) => options.partition(number),
        Choice::Offset(bytes) => options.offset(bytes),
    };
    options.create(scratch.path(IMAGE))?.close()
}

fn run_line(scratch: &Scratch, line: &str, choice: Choice) -> Outcome {
    let flags = match choice {
        Choice::Default => String::new(),
        Choice::Partition(number) => format!("--partition {number}"),
        Choice::Offset(bytes) => format!("--offset {bytes}"),
    };
    let line = line.replace('@', &format!("{flags} {IMAGE}"));
    scratch.platterfs(&line.split_whitespace().collect::<Vec<_>>())
}

fn write_through_mount(scratch: &Scratch, line: &str, choice: Choice) -> Outcome {
    std::fs::create_dir_all(scratch.path("mnt")).unwrap();
    let mounted = run_line(scratch, line, choice);
    // `mount --all` can fail for one volume and still mount another.
    let mount_table = std::fs::read_to_string("/proc/self/mounts").unwrap();
    if !mount_table.contains(scratch.path("mnt").to_str().unwrap()) {
        return mounted;
    }
    scratch.sh_mounting(
        r#"for dir in mnt mnt/*; do
               if mountpoint -q "$dir" && [ -w "$dir" ]; then
                   cp payload "$dir/new"; rm -f "$dir/file"
               fi
           done
           platterfs unmount mnt"#,
    )
}

fn run_on_raw_files(scratch: &Scratch, script: &str, choice: Choice) -> Outcome {
    std::fs::create_dir_all(scratch.path("mnt")).unwrap();
    let mounted = run_line(scratch, "mount --raw @ mnt", choice);
    if mounted.code != Some(0) {
        return mounted;
    }
    scratch.sh_mounting(&format!("trap 'platterfs unmount mnt' EXIT\n{script}"))
}

impl Action {
    pub fn name(&self) -> &'static str {
        match self.how {
            How::Lines(lines) => lines.last().unwrap(),
            How::Mount(line) => line,
            How::RawMount { name, .. } => name,
            How::Library(_) if self.effect == Effect::Formats => "MkfsOptions::create",
            How::Library(_) => "Volume::write",
        }
    }

    /// Runs the action on [`IMAGE`]. The error is the message of a refusal. A crash is a panic.
    pub fn run(&self, scratch: &Scratch, choice: Choice) -> Result<(), String> {
        for made in [COPY, "fetched", "copy.map", "card.map"] {
            if scratch.path(made).exists() {
                std::fs::remove_file(scratch.path(made)).unwrap();
            }
        }
        let outcomes = match self.how {
            How::Library(call) => return call(scratch, choice).map_err(|error| error.to_string()),
            How::Mount(line) => vec![write_through_mount(scratch, line, choice)],
            How::RawMount { script, .. } => vec![run_on_raw_files(scratch, script, choice)],
            How::Lines(lines) => lines.iter().map(|line| run_line(scratch, line, choice)).collect(),
        };
        let mut result = Ok(());
        for outcome in outcomes {
            result = match outcome.code {
                Some(0) => Ok(()),
                _ => Err(outcome.fails_with(&[]).stderr.trim().replace('\n', " / ")),
            };
        }
        result
    }
}

#[test]
fn every_subcommand_has_a_row() {
    let help = Scratch::new().platterfs(&["--help"]).ok();
    let listed = help.lines().skip_while(|line| *line != "Commands:").skip(1);
    let mut subcommands: Vec<&str> = listed
        .take_while(|line| !line.is_empty())
        .filter(|line| !line.starts_with("   "))
        .map(|line| line.split_whitespace().next().unwrap())
        .collect();
    let mut declared: Vec<&str> = actions().iter().map(|action| action.subcommand).collect();
    declared.retain(|name| *name != LIBRARY);
    declared.extend(TAKE_NO_IMAGE);
    for names in [&mut subcommands, &mut declared] {
        names.sort_unstable();
        names.dedup();
    }
    assert_eq!(subcommands, declared, "say in `actions` how each subcommand is run on an image");
}

/// An action that always fails, perhaps from a mistyped flag, would pass every cell of the matrix.
#[test]
fn every_action_works_where_nothing_is_at_stake() {
    let scratch = workplace();
    let image = scratch.path(IMAGE);
    for action in actions() {
        match action.effect {
            Effect::Formats | Effect::Rebuilds => Sparse::blank(20 << 20).save(&image),
            _ => format("ext4").written.save(&image),
        }
        if action.subcommand == "clone" && action.effect == Effect::Formats {
            std::fs::remove_file(&image).unwrap();
        }
        assert_eq!(action.run(&scratch, Choice::Default), Ok(()), "{}", action.name());
    }
}
