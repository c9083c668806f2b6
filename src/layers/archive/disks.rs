//! Decides which members of an archive are disks, from their first bytes and then their names.

use std::cmp::Reverse;
use std::collections::HashSet;
use std::io;
use std::sync::Arc;

use super::members::{Member, Members, resolve};
use crate::device::{ByteOffset, Device, SECTOR};
use crate::layers::container::{self, ReadOnly, Span, Spans};
use crate::layers::{self, Class, Host, Occupancy, partition};
use crate::signatures::{self, Kind};

/// The bytes of a member that are examined. They cover the superblocks that lie at 64 KiB.
const HEAD: u64 = 128 << 10;
/// The most members that are examined: those with a disk's name first, and then the largest.
const MAX_EXAMINED: usize = 1024;
/// The smallest file of unknown content that is taken for a disk.
const MIN_DISK: u64 = 32 << 10;

const DISK_EXTENSIONS: &[&str] = &[
    "img", "raw", "dd", "dsk", "ima", "hdd", "iso", "wic", "sdcard", "sdimg", "simg", "qcow2",
    "qcow", "vmdk", "vhd", "vhdx", "vdi", "ova", "box", "ext2", "ext3", "ext4", "squashfs",
];

/// How sure it is that a member is a disk. Only the members of the highest grade are offered.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum Evidence {
    /// It is the archive's only file, and is packed or consists of whole sectors.
    OnlyMember,
    Name,
    Content,
}

/// The start of a member, followed by zeros up to the member's size.
struct Head {
    bytes: Vec<u8>,
    size: u64,
}

impl Spans for Head {
    fn size(&self) -> u64 {
        self.size
    }

    fn span(&self, _at: ByteOffset) -> io::Result<Span> {
        Ok(Span { end: self.size, has_data: true })
    }

    fn read_some(&self, at: ByteOffset, buf: &mut [u8]) -> io::Result<usize> {
        let known = self.bytes.get(at as usize..).unwrap_or_default();
        let len = known.len().min(buf.len());
        buf[..len].copy_from_slice(&known[..len]);
        buf[len..].fill(0);
        Ok(buf.len())
    }
}

/// Whether one of the last two extensions is that of a disk, as in `os.img.xz`.
fn has_disk_name(member: &Member) -> bool {
    let name = member.name.rsplit('/').next().unwrap_or_default().to_lowercase();
    let extensions: Vec<&str> = name.split('.').skip(1).collect();
    let is_disk = |extension: &&str| DISK_EXTENSIONS.contains(extension);
    match extensions[..] {
        [.., inner, "gz" | "xz" | "zst" | "bz2" | "zip" | "tar"] => is_disk(&inner),
        _ => extensions.last().is_some_and(is_disk),
    }
}

fn holds_disk(head: &Arc<dyn Device>, host: &dyn Host) -> io::Result<bool> {
    let is_disk_format = |kind: Kind| {
        matches!(kind, Kind::FileSystem | Kind::Member | Kind::Encrypted | Kind::Container)
    };
    let fits = |table: &partition::Table| {
        let lies_inside = |entry: &partition::Partition| entry.start < head.size();
        table.is_convincing
            || !table.partitions.is_empty() && table.partitions.iter().all(lies_inside)
    };
    Ok(signatures::identify_head(&**head)?.iter().any(|it| is_disk_format(it.signature.kind))
        || partition::readings(&**head).iter().any(fits)
        || matches!(host.occupancy(head), Occupancy::Volume | Occupancy::Disc))
}

fn file_class(head: &dyn Device) -> io::Result<Option<Class>> {
    for layer in layers::all().filter(|layer| layer.class().is_file_format()) {
        if layer.probe(head)?.is_some() {
            return Ok(Some(layer.class()));
        }
    }
    Ok(None)
}

/// The disks of an archive, by name. The extents of a VMDK descriptor are parts of its disk.
pub fn find<'a>(members: &'a Members, host: &dyn Host) -> io::Result<Vec<&'a Member>> {
    let is_alone = members.iter().count() == 1;
    let mut examined: Vec<&Member> = members.iter().filter(|it| it.device.size() > 0).collect();
    examined.sort_by_cached_key(|member| Reverse((has_disk_name(member), member.device.size())));
    examined.truncate(MAX_EXAMINED);
    let mut graded = Vec::new();
    let mut extents = HashSet::new();
    for member in examined {
        let size = member.device.size();
        let is_named = has_disk_name(member);
        let bytes = match (member.peek)(HEAD) {
            Ok(bytes) => bytes,
            Err(error) if error.raw_os_error().is_some() => return Err(error),
            // The member is encrypted or damaged. If it may be a disk, reading it will say so.
            Err(_) => {
                let may_be_disk = is_named || is_alone || size >= MIN_DISK && is_in_sectors(size);
                graded.extend(may_be_disk.then_some((Evidence::Content, member)));
                continue;
            }
        };
        let listed = container::listed_extents(&bytes);
        let head: Arc<dyn Device> = Arc::new(ReadOnly(Head { bytes, size }));
        let evidence = match file_class(&*head)? {
            Some(Class::VirtualDisk) => {
                extents.extend(listed.iter().filter_map(|name| resolve(&member.name, name)));
                Some(Evidence::Content)
            }
            Some(_) if is_named => Some(Evidence::Content),
            Some(_) => is_alone.then_some(Evidence::OnlyMember),
            None if size >= SECTOR as u64 && holds_disk(&head, host)? => Some(Evidence::Content),
            None if size < MIN_DISK => None,
            None if is_named => Some(Evidence::Name),
            None => (is_alone && is_in_sectors(size)).then_some(Evidence::OnlyMember),
        };
        graded.extend(evidence.map(|evidence| (evidence, member)));
    }
    graded.retain(|(_, member)| !extents.contains(&member.name));
    let best = graded.iter().map(|(evidence, _)| *evidence).max();
    graded.retain(|(evidence, _)| Some(*evidence) == best);
    let mut disks: Vec<&Member> = graded.into_iter().map(|(_, member)| member).collect();
    disks.sort_by_key(|member| &member.name);
    Ok(disks)
}

fn is_in_sectors(size: u64) -> bool {
    size.is_multiple_of(SECTOR as u64)
}
