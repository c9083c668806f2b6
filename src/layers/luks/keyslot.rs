//! From a passphrase to the volume key: key derivation, the anti-forensic merge and the digest.

use argon2::{Algorithm, Argon2, Params, Version};
use sha1::Sha1;
use sha2::{Digest, Sha256, Sha384, Sha512};
use zeroize::Zeroizing;

use super::cipher::{CipherSpec, Direction, SectorCipher};
use super::{Secret, damaged, unsupported};
use crate::device::{ByteOffset, Device, SECTOR};
use crate::error::{Error, Result};
use crate::layers::fields::{self, cannot_read};
use crate::text::human_size;

/// The most memory that a header may demand, in KiB. cryptsetup has the same limit.
const MAX_ARGON2_MEMORY: u32 = 4 << 20;
/// The limits on work, each worth about a minute: KiB times passes, and iterations.
const MAX_ARGON2_WORK: u64 = if cfg!(fuzzing) { 256 } else { 128 << 20 };
const MAX_ITERATIONS: u32 = if cfg!(fuzzing) { 1000 } else { 200_000_000 };
/// The number that cryptsetup always uses.
const MAX_STRIPES: usize = 4000;

#[derive(Clone, Copy)]
pub enum Hash {
    Sha1,
    Sha256,
    Sha384,
    Sha512,
}

impl Hash {
    pub fn parse(name: &str) -> Result<Self> {
        match &*name.to_ascii_lowercase() {
            "sha1" => Ok(Self::Sha1),
            "sha256" => Ok(Self::Sha256),
            "sha384" => Ok(Self::Sha384),
            "sha512" => Ok(Self::Sha512),
            _ => Err(unsupported(format_args!("the hash {name}"))),
        }
    }

    /// The hash of `parts`, one after the other.
    pub fn of(self, parts: &[&[u8]]) -> Secret {
        fn hash<D: Digest>(parts: &[&[u8]]) -> Vec<u8> {
            parts
                .iter()
                .fold(D::new(), |hasher, part| hasher.chain_update(part))
                .finalize()
                .to_vec()
        }
        Zeroizing::new(match self {
            Self::Sha1 => hash::<Sha1>(parts),
            Self::Sha256 => hash::<Sha256>(parts),
            Self::Sha384 => hash::<Sha384>(parts),
            Self::Sha512 => hash::<Sha512>(parts),
        })
    }

    fn output_len(self) -> usize {
        match self {
            Self::Sha1 => 20,
            Self::Sha256 => 32,
            Self::Sha384 => 48,
            Self::Sha512 => 64,
        }
    }
}

/// A key derivation function whose cost is within the limits.
pub struct Kdf {
    function: Function,
    salt: Vec<u8>,
}

enum Function {
    Pbkdf2(Hash, u32),
    Argon2(Algorithm, Params),
}

impl Kdf {
    pub fn pbkdf2(hash: Hash, iterations: u32, salt: Vec<u8>) -> Result<Self> {
        if !(1..=MAX_ITERATIONS).contains(&iterations) {
            return Err(unsupported(format_args!(
                "{iterations} iterations of PBKDF2 (the limit is {MAX_ITERATIONS})"
            )));
        }
        Ok(Self { function: Function::Pbkdf2(hash, iterations), salt })
    }

    /// `memory` is in KiB.
    pub fn argon2(
        algorithm: Algorithm,
        time: u32,
        memory: u32,
        cpus: u32,
        salt: Vec<u8>,
    ) -> Result<Self> {
        let size = |kib: u64| human_size(kib << 10);
        if memory > MAX_ARGON2_MEMORY {
            return Err(unsupported(format_args!(
                "Argon2 with {} of memory (the limit is {})",
                size(memory.into()),
                size(MAX_ARGON2_MEMORY.into())
            )));
        } else if u64::from(time) * u64::from(memory) > MAX_ARGON2_WORK {
            return Err(unsupported(format_args!(
                "Argon2 with {time} passes over {} (the limit is {} in all)",
                size(memory.into()),
                size(MAX_ARGON2_WORK)
            )));
        } else if cpus > Params::MAX_P_COST {
            return Err(damaged("Argon2 has too many lanes"));
        }
        let params = Params::new(memory, time, cpus, None).map_err(damaged)?;
        Ok(Self { function: Function::Argon2(algorithm, params), salt })
    }

    fn derive(&self, secret: &[u8], len: usize) -> Result<Secret> {
        let mut key = Zeroizing::new(vec![0; len]);
        match &self.function {
            Function::Pbkdf2(hash, iterations) => {
                let pbkdf2 = match hash {
                    Hash::Sha1 => pbkdf2::pbkdf2_hmac::<Sha1>,
                    Hash::Sha256 => pbkdf2::pbkdf2_hmac::<Sha256>,
                    Hash::Sha384 => pbkdf2::pbkdf2_hmac::<Sha384>,
                    Hash::Sha512 => pbkdf2::pbkdf2_hmac::<Sha512>,
                };
                pbkdf2(secret, &self.salt, *iterations, &mut key);
            }
            Function::Argon2(algorithm, params) => {
                let mut memory = Zeroizing::new(Vec::new());
                memory.try_reserve_exact(params.block_count()).map_err(|_| {
                    Error::Invalid(format!(
                        "the LUKS key slot needs {} of memory, which is not available: free some",
                        human_size(u64::from(params.m_cost()) << 10)
                    ))
                })?;
                memory.resize(params.block_count(), argon2::Block::default());
                Argon2::new(*algorithm, Version::V0x13, params.clone())
                    .hash_password_into_with_memory(secret, &self.salt, &mut key, &mut memory[..])
                    .map_err(damaged)?;
            }
        }
        Ok(key)
    }
}

/// The value by which the right volume key is recognised.
pub struct KeyDigest {
    pub kdf: Kdf,
    pub digest: Vec<u8>,
}

impl KeyDigest {
    pub fn matches(&self, key: &[u8]) -> Result<bool> {
        // A short digest would accept wrong keys.
        if !(20..=64).contains(&self.digest.len()) {
            return Err(damaged("the digest of the volume key has a wrong length"));
        }
        Ok(*self.kdf.derive(key, self.digest.len())? == self.digest)
    }
}

/// One copy of the volume key, split into stripes and encrypted under a passphrase.
pub struct Keyslot {
    pub kdf: Kdf,
    pub area_offset: ByteOffset,
    pub area_cipher: CipherSpec,
    pub af_hash: Hash,
    pub stripes: usize,
}

impl Keyslot {
    /// The volume key if the passphrase is right, and noise otherwise.
    pub fn recover(
        &self,
        device: &dyn Device,
        passphrase: &[u8],
        key_len: usize,
    ) -> Result<Secret> {
        if !(1..=MAX_STRIPES).contains(&self.stripes) {
            return Err(damaged("a key slot has a wrong number of stripes"));
        }
        let len = key_len * self.stripes;
        let material = fields::read(device, self.area_offset, len.next_multiple_of(SECTOR));
        let material = material.map_err(cannot_read)?;
        let mut material =
            Zeroizing::new(material.ok_or_else(|| damaged("a key slot lies past the end"))?);
        let area_key = self.kdf.derive(passphrase, self.area_cipher.key_len)?;
        let cipher = SectorCipher::new(self.area_cipher, &area_key, SECTOR)?;
        cipher.apply(Direction::Decrypt, 0, &mut material);
        let mut key = Zeroizing::new(vec![0; key_len]);
        for (index, stripe) in material[..len].chunks(key_len).enumerate() {
            if index > 0 {
                self.diffuse(&mut key);
            }
            key.iter_mut().zip(stripe).for_each(|(byte, other)| *byte ^= other);
        }
        Ok(key)
    }

    /// The specification's function H1.
    fn diffuse(&self, key: &mut [u8]) {
        for (index, block) in (0_u32..).zip(key.chunks_mut(self.af_hash.output_len())) {
            let hash = self.af_hash.of(&[&index.to_be_bytes(), block]);
            block.copy_from_slice(&hash[..block.len()]);
        }
    }
}
