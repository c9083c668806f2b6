//! The header of LUKS1.

use super::cipher::CipherSpec;
use super::keyslot::{Hash, Kdf, KeyDigest, Keyslot};
use super::{Header, damaged};
use crate::device::SECTOR;
use crate::error::Result;
use crate::layers::fields::{be32, text};

pub const PHDR_SIZE: usize = 592;
const KEY_SLOTS: usize = 208;
const KEY_SLOT_SIZE: usize = 48;
const LUKS_KEY_ENABLED: u32 = 0x00ac_71f3;

pub fn parse(phdr: &[u8]) -> Result<Header> {
    let cipher_name = format!("{}-{}", text(&phdr[8..40]), text(&phdr[40..72]));
    let hash_spec = Hash::parse(&text(&phdr[72..104]))?;
    let payload_offset = u64::from(be32(phdr, 104)) * SECTOR as u64;
    let key_bytes = be32(phdr, 108);
    let cipher = CipherSpec::parse(&cipher_name, key_bytes as usize)?;
    let mk_digest = phdr[112..132].to_vec();
    let mk_digest_salt = phdr[132..164].to_vec();
    let mk_digest_iter = be32(phdr, 164);
    let mut keyslots = Vec::new();
    let mut metadata_end = PHDR_SIZE as u64;
    let slots = phdr[KEY_SLOTS..PHDR_SIZE].chunks(KEY_SLOT_SIZE);
    for slot in slots.filter(|slot| be32(slot, 0) == LUKS_KEY_ENABLED) {
        let iterations = be32(slot, 4);
        let salt = slot[8..40].to_vec();
        let key_material_offset = u64::from(be32(slot, 40)) * SECTOR as u64;
        let stripes = be32(slot, 44);
        metadata_end =
            metadata_end.max(key_material_offset + u64::from(stripes) * u64::from(key_bytes));
        keyslots.push(Kdf::pbkdf2(hash_spec, iterations, salt).map(|kdf| Keyslot {
            kdf,
            area_offset: key_material_offset,
            area_cipher: cipher,
            af_hash: hash_spec,
            stripes: stripes as usize,
        }));
    }
    if (1..metadata_end).contains(&payload_offset) {
        return Err(damaged("its data overlaps its key slots"));
    }
    let kdf = Kdf::pbkdf2(hash_spec, mk_digest_iter, mk_digest_salt)?;
    Ok(Header {
        version: 1,
        name: text(&phdr[168..208]),
        cipher_name,
        cipher,
        data_offset: payload_offset,
        data_size: None,
        sector_size: SECTOR,
        iv_tweak: 0,
        keyslots,
        digest: KeyDigest { kdf, digest: mk_digest },
        notice: None,
    })
}
