//! Describes a partition table for the volumes that a scan found, in the language of sfdisk(8).

use std::fmt::Write;

use super::{Scan, ScannedVolume};
use crate::device::ByteOffset;
use crate::error::{Error, Result};
use crate::layers::partition::mbr::PRIMARIES;
use crate::layers::partition::new::{TYPES, Type};
use crate::layers::partition::{Partition, Scheme, Table};

/// Partitioning tools end partitions at multiples of this, and formatters may leave a rest unused.
const ALIGNMENT: u64 = 1 << 20;
const BOOTABLE: u64 = 0x80;
const EXTENDED: &str = "05";

/// A table that lists the current volumes. It keeps what is still true of a table that survives.
pub fn sfdisk_script(scan: &Scan, disk_size: u64, sector_size: u64) -> Result<String> {
    let volumes: Vec<_> = scan.current().collect();
    let is_listed = |volume: &&ScannedVolume| volume.partition_in(scan.table.as_ref()).is_some();
    let old = scan.table.as_ref().filter(|_| volumes.is_empty() || volumes.iter().any(is_listed));
    if let Some(table) = old.filter(|_| volumes.iter().all(is_listed)) {
        return Ok(as_script(table));
    }
    let refuse = |why: &str| Err(Error::Invalid(why.into()));
    match volumes.first() {
        None => return refuse("no volume was found, so there is no table to restore"),
        Some(first) if first.offset == 0 => {
            return refuse(
                "a volume starts at byte 0, where a table would overwrite it: use --offset",
            );
        }
        Some(_) if volumes.iter().any(|it| it.end() > disk_size) => {
            return refuse(
                "a volume ends past the end of the disk, which is truncated: copy it again",
            );
        }
        Some(_) => {}
    }
    let sector_size = old.map_or(sector_size, |table| table.sector_size);
    let schemes = old.map_or(vec![Scheme::Mbr, Scheme::Gpt], |table| vec![table.scheme]);
    let disk = Disk { volumes, old, size: disk_size, sector_size };
    match schemes.into_iter().find_map(|scheme| disk.table(scheme)) {
        Some(table) => Ok(as_script(&table)),
        None => refuse("the volumes leave no space for a partition table: open each with --offset"),
    }
}

struct Disk<'a> {
    volumes: Vec<&'a ScannedVolume>,
    old: Option<&'a Table>,
    size: u64,
    sector_size: u64,
}

fn end_of(partition: &Partition) -> ByteOffset {
    partition.start.saturating_add(partition.size)
}

fn partition_type(volume: &ScannedVolume, scheme: Scheme) -> String {
    let named = |name: &str| TYPES.iter().find(|it| it.0 == name).map_or(Type::LINUX, |it| it.1);
    let kind = match (volume.signature.name, &*volume.format.to_ascii_lowercase()) {
        (_, "fat12") => Type::usual(0x01),
        (_, "fat16") => Type::usual(0x0e),
        ("vfat", _) => Type::usual(0x0c),
        ("exfat" | "ntfs" | "bitlocker" | "udf", _) => Type::BASIC_DATA,
        ("linux_raid_member", _) => named("raid"),
        (name @ ("swap" | "lvm"), _) => named(name),
        _ => Type::LINUX,
    };
    match scheme {
        Scheme::Mbr => format!("{:02x}", kind.byte().unwrap_or_default()),
        Scheme::Gpt => format!("{:X}", kind.guid().unwrap_or_default()),
    }
}

impl Disk<'_> {
    /// The old entries that hold a volume and reach into no other, or that touch none.
    fn kept(&self) -> Vec<Partition> {
        let is_true = |entry: &&Partition| {
            let mut touched = self
                .volumes
                .iter()
                .filter(|it| it.offset < end_of(entry) && entry.start < it.end());
            !entry.is_container && end_of(entry) <= self.size && touched.all(|it| it.fits(entry))
        };
        self.old.iter().flat_map(|table| &table.partitions).filter(is_true).cloned().collect()
    }

    /// `None` if the scheme cannot describe the volumes.
    fn table(&self, scheme: Scheme) -> Option<Table> {
        let (head, tail) = scheme.margins(self.sector_size);
        let usable_end = self.size.checked_sub(tail)? / self.sector_size * self.sector_size;
        let mut partitions = self.kept();
        let starts = partitions.iter().map(|it| it.start);
        let starts: Vec<_> = starts.chain(self.volumes.iter().map(|it| it.offset)).collect();
        let has_logical = scheme == Scheme::Mbr && {
            let is_new = |it: &&&ScannedVolume| !partitions.iter().any(|entry| it.fits(entry));
            partitions.len() + self.volumes.iter().filter(is_new).count() > PRIMARIES
        };
        for volume in &self.volumes {
            if partitions.iter().any(|entry| volume.fits(entry)) {
                continue;
            }
            // Each logical partition has its record in the sectors before it.
            let gap = if has_logical { self.sector_size } else { 0 };
            let next = starts.iter().filter(|start| **start > volume.offset).min();
            let limit = next.map_or(usable_end, |start| start - gap);
            let own_end = volume.end().next_multiple_of(self.sector_size);
            let end = match volume.size {
                None => limit,
                Some(_) if !has_logical && limit.saturating_sub(own_end) < ALIGNMENT => limit,
                Some(_) if volume.offset.is_multiple_of(ALIGNMENT) => {
                    Some(own_end.next_multiple_of(ALIGNMENT)).filter(|it| *it <= limit).unwrap_or(0)
                }
                Some(_) => own_end,
            };
            partitions.push(Partition {
                number: 0,
                start: volume.offset,
                size: end.max(own_end) - volume.offset,
                kind: partition_type(volume, scheme),
                name: String::new(),
                uuid: String::new(),
                attributes: 0,
                is_container: false,
            });
        }
        partitions.sort_by_key(|partition| partition.start);
        let fits = |it: &Partition| {
            it.start >= head
                && it.start.is_multiple_of(self.sector_size)
                && end_of(it) <= usable_end.min(scheme.reach(self.sector_size))
        };
        if !partitions.iter().all(fits) || partitions.len() > scheme.most_partitions() {
            return None;
        }
        number(&mut partitions, scheme);
        if has_logical {
            self.add_extended(&mut partitions)?;
        }
        Some(Table {
            scheme,
            sector_size: self.sector_size,
            disk_id: self.old.map(|table| table.disk_id.clone()).unwrap_or_default(),
            partitions,
            is_convincing: true,
            from_backup: false,
            doubt: None,
        })
    }

    /// Makes all but the first three partitions logical, if each has a free sector before it.
    fn add_extended(&self, partitions: &mut Vec<Partition>) -> Option<()> {
        let first_logical = PRIMARIES - 1;
        let mut pairs = partitions[first_logical - 1..].windows(2);
        if pairs.any(|pair| end_of(&pair[0]) + self.sector_size > pair[1].start) {
            return None;
        }
        let start = end_of(&partitions[first_logical - 1]);
        let extended = Partition {
            start,
            size: end_of(partitions.last()?) - start,
            kind: EXTENDED.into(),
            attributes: 0,
            is_container: true,
            ..partitions[0].clone()
        };
        partitions.insert(first_logical, extended);
        (1..).zip(partitions).for_each(|(number, partition)| partition.number = number);
        Some(())
    }
}

/// Gives each new partition the lowest free number. In an MBR, a logical partition that is kept
/// becomes a primary one.
fn number(partitions: &mut [Partition], scheme: Scheme) {
    for partition in partitions.iter_mut().filter(|_| scheme == Scheme::Mbr) {
        if partition.number > PRIMARIES as u32 {
            partition.number = 0;
        }
    }
    let taken: Vec<u32> = partitions.iter().map(|partition| partition.number).collect();
    let free = (1..).filter(|number| !taken.contains(number));
    for (partition, number) in partitions.iter_mut().filter(|it| it.number == 0).zip(free) {
        partition.number = number;
    }
}

/// A name in quotes, with every unusual byte in the `\xHH` form that sfdisk reads.
fn quoted(name: &str) -> String {
    let escape = |byte: u8| match byte {
        b' '..=b'~' if !b"\"\\".contains(&byte) => char::from(byte).to_string(),
        _ => format!("\\x{byte:02x}"),
    };
    format!("\"{}\"", name.bytes().map(escape).collect::<String>())
}

fn gpt_attributes(bits: u64) -> String {
    let name = |bit: u32| match bit {
        0 => Some("RequiredPartition".into()),
        1 => Some("NoBlockIOProtocol".into()),
        2 => Some("LegacyBIOSBootable".into()),
        48.. => Some(format!("GUID:{bit}")),
        _ => None,
    };
    (0..64).filter(|bit| bits >> bit & 1 == 1).filter_map(name).collect::<Vec<String>>().join(" ")
}

fn as_script(table: &Table) -> String {
    let unit = table.sector_size;
    let is_gpt = table.scheme == Scheme::Gpt;
    let mut script = format!("label: {}\n", if is_gpt { "gpt" } else { "dos" });
    if !table.disk_id.is_empty() {
        let _ = writeln!(script, "label-id: {}", table.disk_id);
    }
    if is_gpt {
        let _ = writeln!(script, "first-lba: {}", table.scheme.margins(unit).0 / unit);
    }
    let _ = writeln!(script, "unit: sectors\nsector-size: {unit}\n");
    for Partition { number, start, size, kind, name, uuid, attributes, .. } in &table.partitions {
        let _ = write!(
            script,
            "part{number} : start={}, size={}, type={kind}",
            start / unit,
            size / unit
        );
        if !is_gpt && attributes & BOOTABLE != 0 {
            script += ", bootable";
        }
        let fields = [
            ("uuid", uuid.clone()),
            ("name", if name.is_empty() { String::new() } else { quoted(name) }),
            (
                "attrs",
                Some(gpt_attributes(*attributes))
                    .filter(|it| !it.is_empty())
                    .map(|it| quoted(&it))
                    .unwrap_or_default(),
            ),
        ];
        for (key, value) in fields.iter().filter(|(_, value)| is_gpt && !value.is_empty()) {
            let _ = write!(script, ", {key}={value}");
        }
        script.push('\n');
    }
    script
}
