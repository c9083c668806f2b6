//! POSIX access control lists, and keeping them in step with the inode's mode.

use zerocopy::little_endian::{U16, U32};
use zerocopy::{FromBytes, Immutable, IntoBytes, KnownLayout, Unaligned};

use super::decode;

const OWNER: u16 = 1;
const USER: u16 = 2;
const OWNING_GROUP: u16 = 4;
const GROUP: u16 = 8;
const MASK: u16 = 0x10;
const OTHER: u16 = 0x20;

/// The two encodings of an ACL. The discriminant is the version number (`a_version`) that starts
/// it.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Form {
    /// Only named users and groups have an id.
    Disk = 1,
    /// As `getxattr(2)` has it: every rule has an id.
    Call = 2,
}

/// The start of a rule. An id may follow.
#[derive(Clone, Copy, FromBytes, IntoBytes, Immutable, KnownLayout, Unaligned)]
#[repr(C)]
struct RuleHeader {
    /// `e_tag`
    tag: U16,
    /// `e_perm`
    bits: U16,
}

#[derive(Clone, Copy)]
struct Rule {
    tag: u16,
    bits: u16,
    id: u32,
}

#[derive(Clone)]
pub struct Acl(Vec<Rule>);

fn is_named(tag: u16) -> bool {
    matches!(tag, USER | GROUP)
}

impl Acl {
    /// `None` if the list is malformed.
    pub fn parse(bytes: &[u8], form: Form) -> Option<Self> {
        let mut rest = bytes.strip_prefix(&(form as u32).to_le_bytes())?;
        let mut rules = Vec::new();
        while !rest.is_empty() {
            let (header, after) = RuleHeader::read_from_prefix(rest).ok()?;
            let tag = header.tag.get();
            let has_id = form == Form::Call || is_named(tag);
            let (id, after) = after.split_at_checked(if has_id { size_of::<U32>() } else { 0 })?;
            rules.push(Rule {
                tag,
                bits: header.bits.get(),
                id: if is_named(tag) { decode::<U32>(id).get() } else { u32::MAX },
            });
            rest = after;
        }
        let count = |tag| rules.iter().filter(|rule| rule.tag == tag).count();
        let named = count(USER) + count(GROUP);
        let sound = [OWNER, OWNING_GROUP, OTHER].map(count) == [1; 3]
            && (usize::from(named > 0)..=1).contains(&count(MASK))
            && rules.len() == 3 + named + count(MASK)
            && rules.is_sorted_by_key(|rule| rule.tag)
            && rules.iter().all(|rule| rule.bits <= 7);
        (sound || rules.is_empty()).then_some(Self(rules))
    }

    pub fn encode(&self, form: Form) -> Vec<u8> {
        let mut bytes = (form as u32).to_le_bytes().to_vec();
        for rule in &self.0 {
            bytes.extend(RuleHeader { tag: rule.tag.into(), bits: rule.bits.into() }.as_bytes());
            if form == Form::Call || is_named(rule.tag) {
                bytes.extend(rule.id.to_le_bytes());
            }
        }
        bytes
    }

    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    /// Whether it says more than a mode can.
    pub fn is_extended(&self) -> bool {
        self.0.len() > 3
    }

    /// The bit position in the mode that mirrors the rule with `tag`, if any does.
    fn shift(&self, tag: u16) -> Option<u16> {
        let group = if self.is_extended() { MASK } else { OWNING_GROUP };
        [(OWNER, 6), (group, 3), (OTHER, 0)]
            .into_iter()
            .find(|(known, _)| *known == tag)
            .map(|(_, shift)| shift)
    }

    /// `permissions` with its low nine bits taken from the list.
    pub fn to_mode(&self, permissions: u16) -> u16 {
        let shown = self.0.iter().filter_map(|rule| Some(rule.bits << self.shift(rule.tag)?));
        shown.fold(permissions & !0o777, |mode, bits| mode | bits)
    }

    pub fn follow_mode(&mut self, permissions: u16) {
        for i in 0..self.0.len() {
            if let Some(shift) = self.shift(self.0[i].tag) {
                self.0[i].bits = permissions >> shift & 7;
            }
        }
    }
}
