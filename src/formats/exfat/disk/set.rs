//! An entry set: a primary entry and the secondary ones that one checksum ties to it.

use zerocopy::{FromZeros, IntoBytes, transmute};

use super::entry::{Allocation, Entry, Head, NAME_PART, NameEntry, Type};
use super::sum16;
use super::upcase::Upcase;

/// The entries of a [`Head`].
pub const HEAD_SLOTS: usize = 2;

pub fn checksum(entries: &[Entry]) -> u16 {
    let (start, rest) = entries.as_bytes().split_at(std::mem::offset_of!(Entry, checksum));
    sum16(sum16(0, start), &rest[size_of::<u16>()..])
}

/// Whether the count and the checksum of the first entry fit the others.
pub fn has_valid_checksum(entries: &[Entry]) -> bool {
    usize::from(entries[0].count_or_flags) + 1 == entries.len()
        && entries[0].checksum == checksum(entries)
}

/// The slots of a file with a name of `len` units.
pub fn slots_for(len: usize) -> usize {
    HEAD_SLOTS + len.div_ceil(NAME_PART)
}

/// The set of a file or directory: its head, its whole name, and whatever follows that.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Set(Vec<Entry>);

impl Set {
    /// Whether the entries have a head and as many name entries as that calls for.
    pub fn is_whole(entries: &[Entry]) -> bool {
        let Some(head) = head_of(entries).filter(Head::is_node) else { return false };
        let names = entries.get(HEAD_SLOTS..slots_for(head.stream.name_len.into()));
        names.is_some_and(|names| !names.is_empty() && names.iter().all(|it| it.kind == Type::NAME))
    }

    pub fn parse(entries: &[Entry]) -> Option<Self> {
        Self::is_whole(entries).then(|| Self(entries.to_vec()))
    }

    /// `name` has 1 to 255 units. `None` if the set would be too long.
    pub fn new(mut head: Head, name: &[u16], extras: &[Entry], upcase: &Upcase) -> Option<Self> {
        head.file.secondaries = (slots_for(name.len()) + extras.len() - 1).try_into().ok()?;
        (head.stream.name_len, head.stream.name_hash) =
            (name.len() as u8, upcase.hash(name).into());
        let head: [Entry; HEAD_SLOTS] = transmute!(head);
        let parts = name.chunks(NAME_PART).map(|part| -> Entry {
            let mut entry = NameEntry { kind: Type::NAME, ..NameEntry::new_zeroed() };
            entry.units.iter_mut().zip(part).for_each(|(to, from)| to.set(*from));
            transmute!(entry)
        });
        let mut set = Self(head.into_iter().chain(parts).chain(extras.iter().copied()).collect());
        set.update_checksum();
        Some(set)
    }

    fn update_checksum(&mut self) {
        self.0[0].count_or_flags = (self.0.len() - 1) as u8;
        self.0[0].checksum = checksum(&self.0).into();
    }

    pub fn entries(&self) -> &[Entry] {
        &self.0
    }

    pub fn head(&self) -> Head {
        transmute!([self.0[0], self.0[1]])
    }

    /// Copies `head`, but keeps the set's own NameLength and NameHash.
    pub fn set_head(&mut self, mut head: Head) {
        let own = self.head().stream;
        (head.stream.name_len, head.stream.name_hash) = (own.name_len, own.name_hash);
        [self.0[0], self.0[1]] = transmute!(head);
        self.update_checksum();
    }

    pub fn name(&self) -> Vec<u16> {
        let mut name = Vec::with_capacity(self.head().stream.name_len.into());
        name.extend(name_units(&self.0).take(self.head().stream.name_len.into()));
        name
    }

    /// The entries after the name, such as a vendor's.
    pub fn extras(&self) -> &[Entry] {
        &self.0[slots_for(self.head().stream.name_len.into())..]
    }

    pub fn extra_allocations(&self) -> impl Iterator<Item = Allocation> {
        self.extras().iter().filter_map(Entry::allocation)
    }
}

pub fn head_of(entries: &[Entry]) -> Option<Head> {
    entries.first_chunk::<HEAD_SLOTS>().map(|pair| transmute!(*pair))
}

/// All that the name entries after a head hold, with the padding.
pub fn name_units(entries: &[Entry]) -> impl Iterator<Item = u16> {
    let parts = entries.iter().skip(HEAD_SLOTS).take_while(|entry| entry.kind == Type::NAME);
    parts.flat_map(|entry| {
        let part: NameEntry = transmute!(*entry);
        part.units.map(|unit| unit.get())
    })
}
