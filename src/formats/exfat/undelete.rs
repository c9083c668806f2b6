//! Reading exFAT's deleted entries. Deleting a name clears only the InUse bit of each of its slots.

use super::disk::entry::{Entry, Type};
use super::disk::name;
use super::disk::set::{self, HEAD_SLOTS, head_of, name_units};
use super::volume::{Exfat, Volume};
use crate::allocator::Cluster;
use crate::formats::fat_shared::undelete::{DeletedEntries, DirectoryPart, FoundName};

const IN_USE: u8 = 0x80;

fn unmarked(slot: &Entry) -> Entry {
    Entry { kind: Type(slot.kind.0 | IN_USE), ..*slot }
}

/// The name whose File entry is the first of `slots`.
fn found_name(slots: &[Entry]) -> Option<FoundName<Exfat>> {
    let is_marked = !slots[0].kind.is_in_use();
    let own = slots.iter().take(usize::from(slots[0].count_or_flags) + 1);
    let stored: Vec<Entry> =
        own.take_while(|it| it.kind.is_in_use() != is_marked).copied().collect();
    let entries: Vec<Entry> = stored.iter().map(unmarked).collect();
    let entry = head_of(&entries).filter(|head| head.is_node())?;
    let units: Vec<u16> = name_units(&entries).take(entry.stream.name_len.into()).collect();
    let name = match units.is_empty() {
        true => format!("#{}", entry.allocation().first),
        false => name::text(&units),
    };
    let is_intact = set::has_valid_checksum(&entries) || set::has_valid_checksum(&stored);
    let doubt = (!is_intact).then_some("the checksum of its entries is wrong");
    Some(FoundName { name, entry, is_marked, doubt })
}

impl DeletedEntries<Exfat> for Volume {
    fn found_names(&self, slots: &[Entry]) -> Vec<FoundName<Exfat>> {
        let end = slots.iter().position(|slot| slot.kind == Type::END).unwrap_or(slots.len());
        let starts = (0..slots.len()).filter(|index| unmarked(&slots[*index]).kind == Type::FILE);
        // Past the end mark, only a set with a right checksum is more than chance.
        let names = starts.filter_map(|index| match found_name(&slots[index..])? {
            found if index < end => Some(found),
            found => found.doubt.is_none().then_some(FoundName { is_marked: true, ..found }),
        });
        names.collect()
    }

    fn directory_part(&self, _cluster: Cluster, slots: &[Entry]) -> Option<DirectoryPart> {
        let used =
            &slots[..slots.iter().position(|it| it.kind == Type::END).unwrap_or(slots.len())];
        let is_known = |slot: &Entry| {
            let kind = unmarked(slot).kind;
            [Type::FILE, Type::STREAM, Type::NAME].contains(&kind) || kind.0 & 0xfe == 0xe0
        };
        let has_head = used.windows(HEAD_SLOTS).any(|pair| {
            unmarked(&pair[0]).kind == Type::FILE && unmarked(&pair[1]).kind == Type::STREAM
        });
        // The last cluster of a directory may hold only the end of one set.
        let is_tail = !used.is_empty()
            && used.len() < slots.len()
            && unmarked(&used[used.len() - 1]).kind == Type::NAME
            && used[used.len() - 1].count_or_flags == 0;
        ((has_head || is_tail) && used.iter().all(is_known)).then_some(DirectoryPart::Other)
    }
}
