//! Members of Linux's software RAID. One member of a RAID1 holds all the data, and is only read:
//! a write would make the mirrors differ without the array knowing.
//!
//! The superblocks: <https://raid.wiki.kernel.org/index.php/RAID_superblock_formats>

use std::io;
use std::sync::Arc;

use super::fields::{self, be32, cannot_read, checksum_matches, le16, le32, le64};
use super::{Child, Class, Context, Extent, Group, Layer, Mapping, Opened, Probe};
use crate::device::{ByteOffset, Device, SECTOR, Window};
use crate::error::{Error, Result};

const MD_SB_MAGIC: u32 = 0xa92b_4efc;
const MD_SB_BYTES: usize = 4096;
const MD_RESERVED_BYTES: u64 = 64 << 10;
const ASSEMBLE: &str = "assemble the array with `mdadm --assemble`, and use its device";

pub struct Raid;

/// Whether a member has the array's data, from the worst to the best.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum State {
    /// The text completes "this RAID member".
    Unusable(&'static str),
    Faulty,
    InSync,
}

struct Superblock {
    version: &'static str,
    set_uuid: Vec<u8>,
    level: i32,
    data_offset: ByteOffset,
    /// The bytes of this member that the array uses.
    size: u64,
    events: u64,
    state: State,
    has_bad_blocks: bool,
}

/// The sum of 32-bit words, with the carries added back.
fn checksum(words: impl Iterator<Item = u32>) -> u32 {
    let sum: u64 = words.map(u64::from).sum();
    (sum as u32).wrapping_add((sum >> 32) as u32)
}

/// The words are in the byte order of the machine that wrote them.
fn version_0_90(sb: &[u8], at: ByteOffset) -> Option<Superblock> {
    const SB_CSUM: usize = 38;
    const THIS_DISK_STATE: usize = 996;
    const MD_DISK_FAULTY: u32 = 1;
    const MD_DISK_SYNC: u32 = 4;
    let is_big_endian = be32(sb, 0) == MD_SB_MAGIC;
    let word = |index: usize| if is_big_endian { be32(sb, 4 * index) } else { le32(sb, 4 * index) };
    let major_version = word(1);
    let minor_version = word(2);
    let size = u64::from(word(8)) << 10;
    let found = checksum((0..MD_SB_BYTES / 4).filter(|index| *index != SB_CSUM).map(word));
    // Old kernels summed in other ways, which agree only in this remainder.
    let is_intact = checksum_matches(word(SB_CSUM) % 0xffff, found % 0xffff);
    if word(0) != MD_SB_MAGIC || major_version != 0 || size > at || !is_intact {
        return None;
    }
    let state = match word(THIS_DISK_STATE) {
        _ if minor_version != 90 => State::Unusable("is being reshaped"),
        state if state & MD_DISK_FAULTY != 0 => State::Faulty,
        state if state & MD_DISK_SYNC != 0 => State::InSync,
        _ => State::Unusable("is a spare, or was never fully rebuilt"),
    };
    Some(Superblock {
        version: "0.90",
        set_uuid: [5, 13, 14, 15].into_iter().flat_map(|it| word(it).to_be_bytes()).collect(),
        level: word(7).cast_signed(),
        data_offset: 0,
        size,
        events: if is_big_endian { fields::be64(sb, 156) } else { le64(sb, 156) },
        state,
        has_bad_blocks: false,
    })
}

fn version_1(sb: &[u8], at: ByteOffset, version: &'static str) -> Option<Superblock> {
    const SB_CSUM: usize = 216;
    const DEV_ROLES: usize = 256;
    const MD_FEATURE_RECOVERY_OFFSET: u32 = 2;
    const MD_FEATURE_RESHAPE_ACTIVE: u32 = 4;
    const MD_FEATURE_BAD_BLOCKS: u32 = 8;
    const MD_FEATURE_ALL: u32 = 0x1fff;
    const MD_DISK_ROLE_FAULTY: u16 = 0xfffe;
    const MD_DISK_ROLE_MAX: u16 = 0xff00;
    let major_version = le32(sb, 4);
    let feature_map = le32(sb, 8);
    let super_offset = le64(sb, 144);
    let dev_number = le32(sb, 160) as usize;
    let max_dev = le32(sb, 220) as usize;
    if le32(sb, 0) != MD_SB_MAGIC || major_version != 1 || super_offset != at / SECTOR as u64 {
        return None;
    }
    let summed = sb.get(..max_dev.checked_mul(2)?.checked_add(DEV_ROLES)?)?;
    let word = |bytes: &[u8]| if bytes.len() == 4 { le32(bytes, 0) } else { le16(bytes, 0).into() };
    let words = summed[..SB_CSUM].chunks(4).chain(summed[SB_CSUM + 4..].chunks(4)).map(word);
    if !checksum_matches(le32(sb, SB_CSUM), checksum(words)) {
        return None;
    }
    let has = |feature: u32| feature_map & feature != 0;
    let state = match (dev_number < max_dev).then(|| le16(sb, DEV_ROLES + 2 * dev_number)) {
        _ if has(!MD_FEATURE_ALL) => State::Unusable("uses a feature that platterfs does not know"),
        _ if has(MD_FEATURE_RESHAPE_ACTIVE) => State::Unusable("is being reshaped"),
        _ if has(MD_FEATURE_RECOVERY_OFFSET) => State::Unusable("was never fully rebuilt"),
        Some(MD_DISK_ROLE_FAULTY) => State::Faulty,
        Some(..MD_DISK_ROLE_MAX) => State::InSync,
        _ => State::Unusable("is a spare"),
    };
    Some(Superblock {
        version,
        set_uuid: sb[16..32].to_vec(),
        level: le32(sb, 72).cast_signed(),
        data_offset: le64(sb, 128).checked_mul(SECTOR as u64)?,
        size: le64(sb, 80).checked_mul(SECTOR as u64)?,
        events: le64(sb, 200),
        state,
        has_bad_blocks: has(MD_FEATURE_BAD_BLOCKS),
    })
}

impl Superblock {
    fn read(device: &dyn Device) -> io::Result<Option<Self>> {
        let before_end = |back: u64, align: u64| (device.size() / align * align).checked_sub(back);
        let places = [
            ("1.1", Some(0)),
            ("1.2", Some(4 << 10)),
            ("1.0", before_end(8 << 10, 4 << 10)),
            ("0.90", before_end(MD_RESERVED_BYTES, MD_RESERVED_BYTES)),
        ];
        for (version, at) in places {
            let Some(at) = at else { continue };
            let found = fields::read(device, at, MD_SB_BYTES)?.and_then(|sb| match version {
                "0.90" => version_0_90(&sb, at),
                _ => version_1(&sb, at, version),
            });
            if found.is_some() {
                return Ok(found);
            }
        }
        Ok(None)
    }

    fn level_name(&self) -> String {
        match self.level {
            -1 => "linear RAID".into(),
            level => format!("RAID{level}"),
        }
    }

    fn array(&self, members: &[Arc<dyn Device>], member: usize) -> Child {
        let refuse = |why: String| {
            let error = Error::Unsupported(format!("this RAID member {why}: {ASSEMBLE}"));
            Child::refused("", self.size, error)
        };
        if self.level != 1 {
            let level = self.level_name();
            return refuse(format!("belongs to a {level}, and platterfs reads only RAID1"));
        } else if let State::Unusable(why) = self.state {
            return refuse(why.into());
        }
        let device = Arc::new(Window::new(members[member].clone(), self.data_offset, self.size));
        let range = self.data_offset..self.data_offset.saturating_add(self.size);
        Child {
            size: self.size,
            read_only: Some(format!(
                "it is in a member of a RAID1, whose mirrors would come to differ: {ASSEMBLE}"
            )),
            ..Child::new("", device, Mapping::Extents(vec![Extent { member, range }]))
        }
    }

    fn notice(&self) -> Option<String> {
        let problem = match self.state {
            State::Faulty => "is marked as faulty, so its data may be out of date",
            State::InSync if self.has_bad_blocks => "lists bad blocks, whose data may be wrong",
            _ => return None,
        };
        Some(format!("this RAID member {problem}: prefer another disk of the array"))
    }
}

impl Layer for Raid {
    fn name(&self) -> &'static str {
        "linux_raid_member"
    }

    fn what(&self) -> &'static str {
        "a member of a Linux RAID"
    }

    fn class(&self) -> Class {
        Class::Mapper
    }

    fn probe(&self, device: &dyn Device) -> io::Result<Option<Probe>> {
        let group = |sb: Superblock| Some(Group::Named(format!("{:02x?}", sb.set_uuid)));
        Ok(Superblock::read(device)?.map(|sb| Probe { group: group(sb), ..Probe::default() }))
    }

    /// Of several members, the one that was in use last is read.
    fn open(&self, members: &[Arc<dyn Device>], _: &mut Context<'_>) -> Result<Option<Opened>> {
        let mut found = Vec::new();
        for (index, member) in members.iter().enumerate() {
            found.extend(Superblock::read(&**member).map_err(cannot_read)?.map(|sb| (index, sb)));
        }
        let best = found.into_iter().rev().max_by_key(|(_, sb)| (sb.state, sb.events));
        Ok(best.map(|(member, sb)| Opened {
            children: vec![sb.array(members, member)],
            details: vec![sb.level_name(), format!("metadata {}", sb.version)],
            notices: Vec::from_iter(sb.notice()),
            ..Opened::default()
        }))
    }
}
