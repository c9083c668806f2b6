//! The access that a mode and an ACL grant to a user, by the rules of acl(5).

use zerocopy::little_endian::{U16, U32};
use zerocopy::{FromBytes, Immutable, KnownLayout};

use crate::fs::Attr;

pub const ACCESS_ACL: &[u8] = b"system.posix_acl_access";

const USER: u16 = 2;
const OWNING_GROUP: u16 = 4;
const GROUP: u16 = 8;

/// `posix_acl_xattr_entry`. In the attribute's value, the entries follow a version number.
#[derive(FromBytes, Immutable, KnownLayout)]
#[repr(C)]
struct Rule {
    tag: U16,
    bits: U16,
    id: U32,
}

/// Whether a user who is not the node's owner has all the `wanted` bits. `acl` may be empty.
pub fn grants(attr: &Attr, acl: &[u8], uid: u32, is_in: impl Fn(u32) -> bool, wanted: u16) -> bool {
    let covers = |bits: u16| bits & wanted == wanted;
    // With an ACL, the mode's group bits are its mask. Linux ignores an ACL whose mask is empty.
    let mask = attr.permissions >> 3 & 0o7;
    let rules = acl.get(size_of::<U32>()..).and_then(|rules| <[Rule]>::ref_from_bytes(rules).ok());
    let Some(rules) = rules.filter(|rules| !rules.is_empty() && mask != 0) else {
        return covers(if is_in(attr.gid) { mask } else { attr.permissions });
    };
    let allows = |rule: &Rule| covers(rule.bits.get() & mask);
    if let Some(own) = rules.iter().find(|rule| rule.tag == USER && rule.id == uid) {
        return allows(own);
    }
    let applies = |rule: &&Rule| match rule.tag.get() {
        OWNING_GROUP => is_in(attr.gid),
        GROUP => is_in(rule.id.get()),
        _ => false,
    };
    let mut groups = rules.iter().filter(applies).peekable();
    if groups.peek().is_some() { groups.any(allows) } else { covers(attr.permissions) }
}
