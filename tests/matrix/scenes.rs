//! The columns of the matrix: images in which some bytes belong to another party.

use std::collections::BTreeSet;
use std::ops::Range;
use std::sync::LazyLock;

use crate::common::{Scratch, noise};
use crate::formats::{Class, FORMATS, Format, MIB, SIZE, format};
use crate::rows::{Choice, IMAGE};
use crate::sparse::Sparse;

/// The start of the first partition.
const FIRST: u64 = 4 * MIB;

/// A scene that has not been built yet.
pub struct Plan {
    pub name: String,
    /// Writes [`IMAGE`].
    pub build: Box<dyn Fn(&Scratch) -> Scene>,
}

#[derive(Default)]
pub struct Scene {
    pub choice: Choice,
    /// The other party's bytes.
    pub theirs: Range<u64>,
    /// Whether the chosen volume is ours beyond doubt, so that it must accept a file.
    pub is_writable: bool,
    /// Whether the chosen place is blank, so that it may be formatted.
    pub is_blank: bool,
    /// Whether the file is plainly a disk image of the kind that `build` makes.
    pub may_be_rebuilt: bool,
    /// Whether the file begins with a container's header, so that `clone` may refuse it.
    pub has_container: bool,
    /// The image is one uncontested volume whose free space `clone` leaves out.
    pub has_known_free_space: bool,
    /// Whether the other party is a volume that we write, in a partition of its own.
    pub lists_writable_neighbour: bool,
}

fn plan(name: String, build: impl Fn(&Scratch) -> Scene + 'static) -> Plan {
    Plan { name, build: Box::new(build) }
}

fn lay(scratch: &Scratch, size: u64, layers: &[(&Sparse, u64)]) {
    Sparse::blank(size).save(&scratch.path(IMAGE));
    layers.iter().for_each(|(layer, start)| layer.lay_over(&scratch.path(IMAGE), *start));
}

/// Writes a partition table, and erases nothing else.
fn partition(scratch: &Scratch, label: &str, partitions: &[Range<u64>]) {
    let line = |it: &Range<u64>| format!("{},{}\n", it.start / 512, (it.end - it.start) / 512);
    let lines: String = partitions.iter().map(line).collect();
    scratch.write("table", format!("label: {label}\n{lines}"));
    scratch.sh(&format!("sfdisk -q --no-tell-kernel -w never -W never {IMAGE} < table")).ok();
}

/// The types of all the signatures that `wipefs` sees in the image, except partition tables.
pub fn signatures(scratch: &Scratch) -> BTreeSet<String> {
    let listed = scratch.tool("wipefs", &["--no-act", "--noheadings", "-O", "TYPE", IMAGE]).ok();
    let types = listed.split_whitespace().filter(|it| !["dos", "gpt", "PMBR"].contains(it));
    types.map(String::from).collect()
}

fn begins_with_qcow2(scratch: &Scratch) -> bool {
    use std::io::Read;
    let mut magic = [0; 4];
    std::fs::File::open(scratch.path(IMAGE)).unwrap().read_exact(&mut magic).unwrap();
    magic == *b"QFI\xfb"
}

/// The image is the newer format's if `wipefs` sees nothing else. If we do not write that format,
/// or if two formats are alive, every byte is the other party's.
pub fn overlay(newer: &'static Format, older: &'static Format) -> Plan {
    plan(format!("{} over {}", newer.name, older.name), move |scratch| {
        lay(scratch, SIZE, &[(&older.written, 0), (&newer.written, 0)]);
        let seen = signatures(scratch);
        let is_alone = seen.iter().all(|name| name == newer.blkid);
        let is_ours = is_alone && matches!(newer.class, Class::Writable | Class::Container);
        Scene {
            theirs: if is_ours { 0..0 } else { 0..SIZE },
            is_writable: is_ours,
            may_be_rebuilt: is_ours || newer.name == "iso" && is_alone,
            has_known_free_space: is_alone && ["btrfs", "ntfs", "xfs"].contains(&newer.blkid),
            has_container: begins_with_qcow2(scratch),
            ..Scene::default()
        }
    })
}

pub fn overlays() -> Vec<Plan> {
    let pairs = FORMATS.iter().flat_map(|newer| FORMATS.iter().map(move |older| (newer, older)));
    pairs.map(|(newer, older)| overlay(newer, older)).collect()
}

/// A disk that was one volume, and then got a table and a partition of a format that we do not
/// write. The old header lies before the partition, where nothing has overwritten it.
pub fn repartition(newer: &'static Format, older: &'static Format) -> Plan {
    plan(format!("{} in a partition over {}", newer.name, older.name), move |scratch| {
        let theirs = MIB..MIB + SIZE;
        lay(scratch, theirs.end, &[(&older.written, 0), (&newer.written, theirs.start)]);
        partition(scratch, "dos", std::slice::from_ref(&theirs));
        Scene {
            theirs,
            may_be_rebuilt: true,
            has_container: begins_with_qcow2(scratch),
            // The copy is still compared where an old container could be taken for the disk.
            has_known_free_space: newer.name != "luks2" && !begins_with_qcow2(scratch),
            ..Scene::default()
        }
    })
}

pub fn repartitioned() -> Vec<Plan> {
    let newer = ["ntfs", "xfs", "luks2"].map(format).into_iter();
    newer.flat_map(|newer| FORMATS.iter().map(move |older| repartition(newer, older))).collect()
}

/// Each format that we write, and blank space.
fn hosts() -> Vec<(&'static str, &'static Sparse)> {
    static BLANK: LazyLock<Sparse> = LazyLock::new(|| Sparse::blank(SIZE));
    let writable = FORMATS.iter().filter(|format| format.class == Class::Writable);
    writable.map(|format| (format.name, &format.written)).chain([("blank", &*BLANK)]).collect()
}

fn beside(host: &str, choice: Choice, theirs: Range<u64>) -> Scene {
    let is_blank = host == "blank";
    let is_writable = !is_blank;
    Scene { choice, theirs, is_writable, is_blank, may_be_rebuilt: true, ..Scene::default() }
}

pub fn boot_loaders() -> Vec<Plan> {
    // The name, the offset and the first bytes. At 8 KiB, a loader lies over a GPT's last entries.
    const LOADERS: [(&str, u64, &[u8]); 3] = [
        ("an Allwinner loader", 8 << 10, b"\x16\0\0\xeaeGON.BT0"),
        ("a Rockchip loader", 32 << 10, b"\x3b\x8c\xdc\xfc\xbe\x9f\x9d\x51"),
        ("an unknown loader", MIB, b""),
    ];
    let mut plans = Vec::new();
    for (host, volume) in hosts() {
        for (loader, start, magic) in LOADERS {
            for table in ["dos", "gpt", "no"] {
                let name = format!("{host} after {loader}, {table} table");
                plans.push(plan(name, move |scratch| {
                    let loader = Sparse::from_bytes([magic, &noise(5, 400_000)].concat());
                    lay(scratch, FIRST + SIZE + 4 * MIB, &[(volume, FIRST)]);
                    if table != "no" {
                        partition(scratch, table, std::slice::from_ref(&(FIRST..FIRST + SIZE)));
                    }
                    loader.lay_over(&scratch.path(IMAGE), start);
                    let choice =
                        if table == "no" { Choice::Offset(FIRST) } else { Choice::Partition(1) };
                    beside(host, choice, start..start + loader.size)
                }));
            }
        }
    }
    plans
}

/// Where a neighbour lies that follows our volume.
#[derive(Clone, Copy, Debug, PartialEq)]
enum Position {
    /// Right after the volume, in a file with no table.
    Trailer,
    /// Further on in a file with no table, at an odd sector.
    Later,
    /// After the volume, but inside its partition.
    SamePartition,
    NextPartition,
    /// After the last partition, where no entry lists it.
    Unlisted,
}

fn neighbour(
    (host, volume): (&'static str, &'static Sparse),
    (name, other): (&'static str, &'static Sparse),
    position: Position,
) -> Plan {
    plan(format!("{host} before {name}, {position:?}"), move |scratch| {
        let (own_start, gap) = match position {
            Position::Trailer => (0, 0),
            Position::Later => (0, 5 * MIB + 3 * 512),
            Position::SamePartition | Position::Unlisted => (FIRST, 2 * MIB),
            Position::NextPartition => (FIRST, 0),
        };
        let own = own_start..own_start + SIZE;
        let theirs = own.end + gap..own.end + gap + other.size;
        let end = theirs.end.next_multiple_of(MIB);
        lay(scratch, end + MIB, &[(volume, own.start), (other, theirs.start)]);
        let (label, partitions) = match position {
            Position::Trailer | Position::Later => return beside(host, Choice::Default, theirs),
            Position::SamePartition => ("dos", Vec::from_iter(Some(own.start..end))),
            Position::NextPartition => ("gpt", vec![own, theirs.start..end]),
            Position::Unlisted => ("gpt", vec![own]),
        };
        partition(scratch, label, &partitions);
        let lists_writable_neighbour = position == Position::NextPartition
            && FORMATS.iter().any(|it| it.name == name && it.class == Class::Writable);
        Scene { lists_writable_neighbour, ..beside(host, Choice::Partition(1), theirs) }
    })
}

pub fn neighbours() -> Vec<Plan> {
    use Position::{Later, NextPartition, SamePartition, Trailer, Unlisted};
    static NOISE: LazyLock<Sparse> = LazyLock::new(|| Sparse::from_bytes(noise(6, 200 << 10)));
    let mut plans = Vec::new();
    for position in [Trailer, Later, SamePartition, NextPartition, Unlisted] {
        for host in hosts() {
            // A header that counts from the end of a device cannot be found unless a table says
            // where that end is. It is then no more than unknown data.
            let known = FORMATS
                .iter()
                .filter(|it| it.class != Class::EndWrapper || position == NextPartition);
            let others = known.map(|format| (format.name, &format.written));
            // `mkfs` overwrites noise, as it must on a card that was erased with random bytes.
            let unknown = (host.0 != "blank").then_some(("unknown data", &*NOISE));
            plans.extend(others.chain(unknown).map(|other| neighbour(host, other, position)));
        }
    }
    plans
}
