//! The header of LUKS2: two copies of a binary header, each followed by JSON.

use std::io;

use argon2::Algorithm;
use base64::Engine;
use base64::engine::general_purpose::STANDARD;
use serde_json::Value;

use super::cipher::CipherSpec;
use super::keyslot::{Hash, Kdf, KeyDigest, Keyslot};
use super::{Header, MAGIC, damaged, unsupported};
use crate::device::{ByteOffset, Device};
use crate::error::{Error, Result};
use crate::layers::fields::{self, be16, be64, cannot_read, checksum_matches};
use crate::text::printable;

const MAGIC_2ND: &[u8] = b"SKUL\xba\xbe";
const BINARY_SIZE: usize = 4096;
const CSUM: std::ops::Range<usize> = 448..512;
const MAX_KEYSLOTS: usize = 32;

/// The sizes that a copy can have. The second copy follows the first.
fn header_sizes() -> impl Iterator<Item = u64> {
    (14..=22).map(|shift| 1 << shift)
}

/// The binary header of the copy at `at`.
fn binary_header(device: &dyn Device, at: ByteOffset) -> io::Result<Option<Vec<u8>>> {
    let magic = if at == 0 { MAGIC } else { MAGIC_2ND };
    Ok(fields::read(device, at, BINARY_SIZE)?.filter(|header| {
        let version = be16(header, 6);
        let hdr_size = be64(header, 8);
        let hdr_offset = be64(header, 256);
        header.starts_with(magic)
            && version == 2
            && hdr_offset == at
            && header_sizes().any(|size| size == hdr_size)
    }))
}

/// The binary headers that the device has, with their offsets.
pub fn binary_headers(device: &dyn Device) -> io::Result<Vec<(ByteOffset, Vec<u8>)>> {
    let mut headers = Vec::from_iter(binary_header(device, 0)?.map(|header| (0, header)));
    for at in header_sizes() {
        if let Some(header) = binary_header(device, at)? {
            headers.push((at, header));
            break;
        }
    }
    Ok(headers)
}

/// Reads the newest copy that has a valid checksum.
pub fn read(device: &dyn Device) -> Result<Header> {
    let mut copies = Vec::new();
    for (at, binary) in binary_headers(device).map_err(cannot_read)? {
        let whole = fields::read(device, at, be64(&binary, 8) as usize).map_err(cannot_read)?;
        let checksum_alg = Hash::parse(&fields::text(&binary[72..104]));
        let (Some(mut copy), Ok(checksum_alg)) = (whole, checksum_alg) else { continue };
        copy[CSUM].fill(0);
        let found = checksum_alg.of(&[&copy]);
        if checksum_matches(&binary[CSUM][..found.len()], &found[..]) {
            copies.push(copy);
        }
    }
    let seqid = |copy: &&Vec<u8>| be64(copy, 16);
    let newest = copies.iter().rev().max_by_key(seqid);
    let mut header = parse(newest.ok_or_else(|| damaged("both copies fail their checksum"))?)?;
    header.notice = (copies.len() < 2).then(|| {
        "one copy of the LUKS header is damaged, and the other is used: run `cryptsetup repair`"
            .into()
    });
    Ok(header)
}

fn missing(key: &str) -> Error {
    damaged(format_args!("`{key}` is missing or invalid"))
}

/// A string, safe to print.
fn text(object: &Value, key: &str) -> Result<String> {
    object[key].as_str().map(|it| printable(it.as_bytes())).ok_or_else(|| missing(key))
}

/// Numbers of 64 bits are stored as strings.
fn number<T: TryFrom<u64>>(object: &Value, key: &str) -> Result<T> {
    let number = object[key].as_u64().or_else(|| object[key].as_str()?.parse().ok());
    number.and_then(|number| number.try_into().ok()).ok_or_else(|| missing(key))
}

fn base64(object: &Value, key: &str) -> Result<Vec<u8>> {
    STANDARD.decode(text(object, key)?).map_err(|_| missing(key))
}

fn items(list: &Value) -> impl Iterator<Item = &str> {
    list.as_array().into_iter().flatten().filter_map(Value::as_str)
}

fn entries(object: &Value) -> impl Iterator<Item = (&String, &Value)> {
    object.as_object().into_iter().flatten()
}

/// The name and the description of the volume's one segment.
fn only_segment(json: &Value) -> Result<(&String, &Value)> {
    let requirement = items(&json["config"]["requirements"]["mandatory"]).next();
    if requirement.is_some_and(|name| name.contains("reencrypt")) {
        return Err(Error::Unsupported(
            "the LUKS volume has an unfinished re-encryption: finish it with `cryptsetup \
             reencrypt --resume-only`"
                .into(),
        ));
    } else if let Some(name) = requirement {
        return Err(unsupported(format_args!("the feature {}", printable(name.as_bytes()))));
    }
    let [(name, segment)] = entries(&json["segments"]).collect::<Vec<_>>()[..] else {
        return Err(unsupported("a number of segments other than one"));
    };
    match &*text(segment, "type")? {
        _ if !segment["integrity"].is_null() => Err(unsupported("integrity protection")),
        "crypt" => Ok((name, segment)),
        other => Err(unsupported(format_args!("a segment of type {other}"))),
    }
}

fn parse(copy: &[u8]) -> Result<Header> {
    let json = copy[BINARY_SIZE..].split(|byte| *byte == 0).next().unwrap_or_default();
    let json: Value = serde_json::from_slice(json).map_err(damaged)?;
    let (segment_name, segment) = only_segment(&json)?;
    let mut digests = entries(&json["digests"]).map(|(_, digest)| digest);
    let digest = digests
        .find(|digest| items(&digest["segments"]).any(|name| name == segment_name))
        .ok_or_else(|| missing("digests"))?;
    // Priority 0 means that the slot is used only on request, and 2 that it is tried first.
    let priority = |slot: &Value| slot["priority"].as_u64().unwrap_or(1);
    let names = items(&digest["keyslots"]).take(MAX_KEYSLOTS);
    let mut slots: Vec<&Value> = names.map(|name| &json["keyslots"][name]).collect();
    slots.retain(|slot| priority(slot) > 0);
    slots.sort_by_key(|slot| std::cmp::Reverse(priority(slot)));
    let first_slot = slots.first().ok_or_else(super::no_keyslot)?;
    let cipher_name = text(segment, "encryption")?;
    let sector_size = number(segment, "sector_size")?;
    if ![512, 1024, 2048, 4096].contains(&sector_size) {
        return Err(missing("sector_size"));
    }
    let data_offset: u64 = number(segment, "offset")?;
    let keyslots_size: u64 = number(&json["config"], "keyslots_size")?;
    if (1..keyslots_size.saturating_add(2 * copy.len() as u64)).contains(&data_offset) {
        return Err(damaged("its data overlaps its key slots"));
    }
    let label = fields::text(&copy[24..72]);
    Ok(Header {
        version: 2,
        name: if label.is_empty() { fields::text(&copy[168..208]) } else { label },
        cipher: CipherSpec::parse(&cipher_name, number(first_slot, "key_size")?)?,
        cipher_name,
        data_offset,
        data_size: (segment["size"] != "dynamic").then(|| number(segment, "size")).transpose()?,
        sector_size,
        iv_tweak: number(segment, "iv_tweak")?,
        keyslots: slots.into_iter().map(keyslot).collect(),
        digest: KeyDigest { kdf: kdf(digest)?, digest: base64(digest, "digest")? },
        notice: None,
    })
}

fn keyslot(slot: &Value) -> Result<Keyslot> {
    let area = &slot["area"];
    let af = &slot["af"];
    if slot["type"] != "luks2" || area["type"] != "raw" || af["type"] != "luks1" {
        return Err(unsupported("a key slot of an unknown type"));
    }
    Ok(Keyslot {
        kdf: kdf(&slot["kdf"])?,
        area_offset: number(area, "offset")?,
        area_cipher: CipherSpec::parse(&text(area, "encryption")?, number(area, "key_size")?)?,
        af_hash: Hash::parse(&text(af, "hash")?)?,
        stripes: number(af, "stripes")?,
    })
}

fn kdf(object: &Value) -> Result<Kdf> {
    let salt = base64(object, "salt")?;
    let algorithm = match &*text(object, "type")? {
        "pbkdf2" => {
            let hash = Hash::parse(&text(object, "hash")?)?;
            return Kdf::pbkdf2(hash, number(object, "iterations")?, salt);
        }
        "argon2i" => Algorithm::Argon2i,
        "argon2id" => Algorithm::Argon2id,
        other => return Err(unsupported(format_args!("the key derivation function {other}"))),
    };
    let time = number(object, "time")?;
    Kdf::argon2(algorithm, time, number(object, "memory")?, number(object, "cpus")?, salt)
}
