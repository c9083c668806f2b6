//! LUKS1 and LUKS2 encrypted volumes. The data is read and written, and the header never changes.
//!
//! LUKS1: <https://cdn.kernel.org/pub/linux/utils/cryptsetup/LUKS_docs/on-disk-format.pdf>
//! LUKS2: <https://gitlab.com/cryptsetup/LUKS2-docs>

mod cipher;
mod device;
mod keyring;
mod keyslot;
mod luks1;
mod luks2;

use std::fmt::Display;
use std::io;
use std::sync::Arc;

pub use keyring::{KeySource, Keyring, Secret};

use super::fields::{self, be16, cannot_read};
use super::{Child, Class, Context, Layer, Mapping, Opened, Probe};
use crate::device::{ByteOffset, Device, SECTOR, Window};
use crate::error::{Error, Result};
use cipher::{CipherSpec, Mode, SectorCipher};
use device::Decrypted;
use keyslot::{KeyDigest, Keyslot};

const MAGIC: &[u8] = b"LUKS\xba\xbe";

pub struct Luks;

/// The facts that both versions of the header give.
struct Header {
    version: u8,
    /// The label, or else the UUID.
    name: String,
    cipher_name: String,
    cipher: CipherSpec,
    /// Zero if the header is detached from its data.
    data_offset: ByteOffset,
    /// `None` if the data reaches to the end of the device.
    data_size: Option<u64>,
    sector_size: usize,
    iv_tweak: u64,
    /// In the order of trying. A slot that we cannot use does not stop the others.
    keyslots: Vec<Result<Keyslot>>,
    digest: KeyDigest,
    notice: Option<String>,
}

fn damaged(what: impl Display) -> Error {
    Error::Invalid(format!(
        "the LUKS header is damaged ({what}): restore it with `cryptsetup luksHeaderRestore`"
    ))
}

fn unsupported(what: impl Display) -> Error {
    Error::Unsupported(format!(
        "the LUKS volume uses {what}, which platterfs does not support: unlock it with \
         `cryptsetup open`, and use the device in /dev/mapper"
    ))
}

fn no_keyslot() -> Error {
    damaged("it has no active key slot")
}

fn luks1_header(device: &dyn Device) -> io::Result<Option<Vec<u8>>> {
    let phdr = fields::read(device, 0, luks1::PHDR_SIZE)?;
    Ok(phdr.filter(|phdr| phdr.starts_with(MAGIC) && be16(phdr, 6) == 1))
}

impl Header {
    fn read(device: &dyn Device) -> Result<Self> {
        let header = match luks1_header(device).map_err(cannot_read)? {
            Some(phdr) => luks1::parse(&phdr)?,
            None => luks2::read(device)?,
        };
        if header.data_offset == 0 {
            Err(unsupported("a detached header"))
        } else if header.data_offset >= device.size() {
            Err(Error::Invalid(
                "the LUKS volume ends before its data starts: use the whole image, not a backup \
                 of its header"
                    .into(),
            ))
        } else if header.keyslots.iter().any(Result::is_ok) {
            Ok(header)
        } else {
            Err(header.keyslots.into_iter().find_map(Result::err).unwrap_or_else(no_keyslot))
        }
    }

    /// `None` if the passphrase is wrong. If it may belong to a slot that we cannot use, that is
    /// the error.
    fn volume_key(&self, device: &dyn Device, passphrase: &[u8]) -> Result<Option<Secret>> {
        let mut unusable = None;
        for slot in &self.keyslots {
            let slot = slot.as_ref().map_err(Error::duplicate);
            match slot.and_then(|slot| slot.recover(device, passphrase, self.cipher.key_len)) {
                Ok(key) if self.digest.matches(&key)? => return Ok(Some(key)),
                Ok(_) => {}
                Err(error) => unusable = Some(error),
            }
        }
        unusable.map_or(Ok(None), |it| Err(it.about("the passphrase fits no usable key slot")))
    }

    /// A power cut can tear a large sector at any multiple of 512 bytes. XTS encrypts every 16 bytes
    /// by themselves, so each part is then old or new. CBC chains them, and garbles unchanged data.
    fn obstacle_to_writing(&self) -> Option<String> {
        (self.cipher.mode == Mode::Cbc && self.sector_size > SECTOR).then(|| {
            format!(
                "the LUKS volume uses CBC with sectors of {} bytes, in which a power cut could \
                 destroy other files' data: convert it to XTS with `cryptsetup reencrypt`",
                self.sector_size
            )
        })
    }
}

impl Layer for Luks {
    fn name(&self) -> &'static str {
        "luks"
    }

    fn what(&self) -> &'static str {
        "a LUKS encrypted volume"
    }

    fn class(&self) -> Class {
        Class::Mapper
    }

    fn probe(&self, device: &dyn Device) -> io::Result<Option<Probe>> {
        let header = match luks1_header(device)? {
            Some(phdr) => phdr,
            None => luks2::binary_headers(device)?.into_iter().flat_map(|it| it.1).collect(),
        };
        let fingerprint = crc32fast::hash(&header);
        Ok((!header.is_empty()).then_some(Probe { group: None, fingerprint }))
    }

    fn needs_key(&self) -> bool {
        true
    }

    fn open(
        &self,
        members: &[Arc<dyn Device>],
        context: &mut Context<'_>,
    ) -> Result<Option<Opened>> {
        let member = &members[0];
        let header = Header::read(&**member)?;
        let name = format!("the LUKS volume {}", header.name);
        let attempt = |passphrase: &[u8]| header.volume_key(&**member, passphrase);
        let key = context.host.keyring().unlock(&name, &context.host.key_advice(), attempt)?;
        let cipher = SectorCipher::new(header.cipher, &key, header.sector_size)?;
        let size = header.data_size.unwrap_or(u64::MAX).min(member.size() - header.data_offset);
        let size = size - size % header.sector_size as u64;
        let ciphertext = Arc::new(Window::new(member.clone(), header.data_offset, size));
        let device = Arc::new(Decrypted::new(ciphertext, cipher, header.iv_tweak));
        let child = Child {
            read_only: header.obstacle_to_writing(),
            sector_size: Some(header.sector_size as u64).filter(|size| *size > SECTOR as u64),
            ..Child::new("", device, Mapping::Transformed(header.data_offset))
        };
        Ok(Some(Opened {
            children: vec![child],
            details: vec![format!("LUKS{}", header.version), header.cipher_name],
            notices: Vec::from_iter(header.notice),
            ..Opened::default()
        }))
    }
}
