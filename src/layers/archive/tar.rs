//! tar in the ustar, GNU and pax formats. Only the headers are read, and of those only the fields
//! that say where a file's bytes are.
//!
//! Specifications: <https://pubs.opengroup.org/onlinepubs/9799919799/utilities/pax.html> and
//! <https://www.gnu.org/software/tar/manual/html_node/Tar-Internals.html>.

use std::io;
use std::sync::Arc;

use ::tar::Header;

use super::members::{Member, peek_directly};
use super::{ListingSize, tar_sparse};
use crate::device::{ByteOffset, Device, Window, is_zero};
use crate::layers::Context;
use crate::layers::container::support::{
    damaged, holds, read_exact, read_table, require, require_within,
};

pub const BLOCK: u64 = 512;
/// The most bytes of extended headers before one member.
const MAX_EXTENSION: u64 = 16 << 20;

/// The keys and values of the extended headers before a member, in order.
#[derive(Default)]
pub struct Records(pub Vec<(Vec<u8>, Vec<u8>)>);

impl Records {
    pub fn get(&self, wanted: &str) -> Option<&[u8]> {
        let last = self.0.iter().rfind(|(key, _)| key == wanted.as_bytes());
        last.map(|(_, value)| &value[..]).filter(|value| !value.is_empty())
    }

    pub fn number(&self, key: &str) -> io::Result<Option<u64>> {
        self.get(key).map(decimal).transpose()
    }

    fn parse(&mut self, mut bytes: &[u8]) -> io::Result<()> {
        while bytes.first().is_some_and(|byte| *byte != 0) {
            let record = take_record(&mut bytes);
            self.0.push(record.ok_or_else(|| damaged("an extended header is malformed"))?);
        }
        Ok(())
    }
}

/// Reads `LENGTH KEY=VALUE` and a newline. The `tar` crate fails on a value that holds a newline.
fn take_record(bytes: &mut &[u8]) -> Option<(Vec<u8>, Vec<u8>)> {
    let digits = bytes.iter().position(|byte| *byte == b' ')?;
    let len = decimal(&bytes[..digits]).ok()?;
    let pair = bytes.split_off(..len as usize)?.get(digits + 1..)?.strip_suffix(b"\n")?;
    let equals = pair.iter().position(|byte| *byte == b'=')?;
    Some((pair[..equals].to_vec(), pair[equals + 1..].to_vec()))
}

pub fn decimal(digits: &[u8]) -> io::Result<u64> {
    let number = str::from_utf8(digits).ok().and_then(|text| text.parse().ok());
    number.ok_or_else(|| damaged("an extended header has an invalid number"))
}

fn read_header(file: &dyn Device, at: ByteOffset) -> io::Result<Header> {
    let mut header = Header::new_old();
    read_exact(file, at, header.as_mut_bytes()).map(|()| header)
}

fn has_valid_checksum(header: &Header) -> bool {
    let mut blanked = header.clone();
    blanked.as_old_mut().cksum.fill(b' ');
    // Some old programs add the bytes as signed numbers.
    let sum = |value: fn(&u8) -> i64| blanked.as_bytes().iter().map(value).sum::<i64>();
    let sums = [sum(|byte| (*byte).into()), sum(|byte| (*byte as i8).into())];
    header.cksum().is_ok_and(|stored| cfg!(fuzzing) || sums.contains(&stored.into()))
}

pub fn probe(file: &dyn Device) -> bool {
    file.size() >= BLOCK
        && holds(file, 257, b"ustar")
        && read_header(file, 0).is_ok_and(|header| has_valid_checksum(&header))
}

pub fn list(file: &Arc<dyn Device>, _: &Context<'_>) -> io::Result<Vec<Member>> {
    let mut members = Vec::new();
    let mut listing = ListingSize::default();
    let mut records = Records::default();
    let mut extended: u64 = 0;
    let mut pieces_left = tar_sparse::MAX_PIECES;
    let mut at = 0;
    // Some writers of OVA files leave out the end marker.
    while at < file.size() {
        let header = read_header(&**file, at)?;
        if is_zero(header.as_bytes()) {
            let next = (at + 2 * BLOCK <= file.size()).then(|| read_header(&**file, at + BLOCK));
            require(
                next.transpose()?.is_none_or(|next| is_zero(next.as_bytes())),
                format_args!("there are zeros in place of a header at byte {at}"),
            )?;
            break;
        }
        let invalid = || damaged(format_args!("the header at byte {at} fails its checksum"));
        let stated = header.entry_size().ok().filter(|_| has_valid_checksum(&header));
        let stated = stated.ok_or_else(invalid)?;
        let flag = header.as_old().linkflag[0];
        at += BLOCK;
        if matches!(flag, b'x' | b'X' | b'g' | b'L' | b'K') {
            extended = extended.saturating_add(stated).saturating_add(BLOCK);
            require(extended <= MAX_EXTENSION, "an extended header is longer than 16 MiB")?;
            let bytes: Vec<u8> = read_table(&**file, at, stated)?;
            if flag == b'L' {
                let name = bytes.split(|byte| *byte == 0).next().unwrap_or_default();
                records.0.push((b"path".to_vec(), name.to_vec()));
            } else if matches!(flag, b'x' | b'X') {
                records.parse(&bytes)?;
            }
            at += stated.next_multiple_of(BLOCK);
            continue;
        }
        let records = std::mem::take(&mut records);
        extended = 0;
        let in_header = header.path_bytes();
        let name = records.get("GNU.sparse.name").or(records.get("path")).unwrap_or(&in_header);
        listing.add(name)?;
        // A hard link or a directory has no data, whatever size it states.
        if matches!(flag, b'1' | b'5') {
            continue;
        }
        let stored = records.number("size")?.unwrap_or(stated);
        let old_map = tar_sparse::map_in_headers(&**file, &header, &mut at)?;
        require_within(&**file, at, stored)?;
        if matches!(flag, b'0' | 0 | b'7' | b'S') && !name.ends_with(b"/") {
            let data = Arc::new(Window::new(file.clone(), at, stored));
            let device = tar_sparse::expand(data, old_map, &records, &mut pieces_left)?;
            members.push(Member::new(name, device.clone(), peek_directly(device)));
        }
        at += stored.next_multiple_of(BLOCK);
    }
    Ok(members)
}
