//! The sector ciphers of dm-crypt that we support: AES in XTS or CBC mode.
//!
//! XTS is IEEE 1619. It is applied here to many blocks at once, since the processor's AES
//! instructions reach their speed only with several blocks in flight.

use aes::cipher::consts::U16;
use aes::cipher::{
    BlockCipherDecrypt, BlockCipherEncrypt, BlockModeDecrypt, BlockModeEncrypt, InnerIvInit,
    KeyInit,
};
use aes::{Aes128, Aes192, Aes256, Block};
use sha2::{Digest, Sha256};
use zeroize::Zeroizing;

use super::unsupported;
use crate::device::SECTOR;
use crate::error::Result;

const BLOCK: usize = 16;
/// The bytes that are processed together. They and their tweaks fit the first-level cache.
const BATCH: usize = 8 << 10;

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Direction {
    Encrypt,
    Decrypt,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Mode {
    Xts,
    Cbc,
}

/// How a sector's number becomes its initialisation vector.
#[derive(Clone, Copy, PartialEq, Eq)]
enum IvGenerator {
    Plain,
    Plain64,
    EssivSha256,
}

/// A cipher as a header names it, such as `aes-xts-plain64`.
#[derive(Clone, Copy)]
pub struct CipherSpec {
    pub mode: Mode,
    iv: IvGenerator,
    pub key_len: usize,
}

impl CipherSpec {
    pub fn parse(name: &str, key_len: usize) -> Result<Self> {
        let refuse = || {
            let bits = key_len.saturating_mul(8);
            unsupported(format_args!("the cipher {name} with a key of {bits} bits"))
        };
        let (mode, iv) =
            name.strip_prefix("aes-").and_then(|it| it.split_once('-')).ok_or_else(refuse)?;
        let mode = match (mode, key_len) {
            ("xts", 32 | 48 | 64) => Mode::Xts,
            ("cbc", 16 | 24 | 32) => Mode::Cbc,
            _ => return Err(refuse()),
        };
        let iv = match iv {
            "plain" => IvGenerator::Plain,
            "plain64" => IvGenerator::Plain64,
            "essiv:sha256" => IvGenerator::EssivSha256,
            _ => return Err(refuse()),
        };
        Ok(Self { mode, iv, key_len })
    }
}

/// AES with a key of any length. The round keys are wiped when it is dropped.
trait Aes: Send + Sync {
    fn each_block(&self, direction: Direction, blocks: &mut [Block]);
    fn cbc(&self, direction: Direction, iv: &Block, blocks: &mut [Block]);
}

impl<C> Aes for C
where
    C: BlockCipherEncrypt<BlockSize = U16> + BlockCipherDecrypt + Send + Sync,
{
    fn each_block(&self, direction: Direction, blocks: &mut [Block]) {
        match direction {
            Direction::Encrypt => self.encrypt_blocks(blocks),
            Direction::Decrypt => self.decrypt_blocks(blocks),
        }
    }

    fn cbc(&self, direction: Direction, iv: &Block, blocks: &mut [Block]) {
        match direction {
            Direction::Encrypt => {
                cbc::Encryptor::<&C>::inner_iv_init(self, iv).encrypt_blocks(blocks)
            }
            Direction::Decrypt => {
                cbc::Decryptor::<&C>::inner_iv_init(self, iv).decrypt_blocks(blocks)
            }
        }
    }
}

fn aes(key: &[u8]) -> Result<Box<dyn Aes>> {
    let keyed = match key.len() {
        16 => Aes128::new_from_slice(key).map(|it| Box::new(it) as Box<dyn Aes>),
        24 => Aes192::new_from_slice(key).map(|it| Box::new(it) as Box<dyn Aes>),
        _ => Aes256::new_from_slice(key).map(|it| Box::new(it) as Box<dyn Aes>),
    };
    keyed.map_err(|_| unsupported(format_args!("an AES key of {} bytes", key.len())))
}

pub struct SectorCipher {
    iv: IvGenerator,
    data: Box<dyn Aes>,
    /// The second key of XTS. CBC has none.
    tweak: Option<Box<dyn Aes>>,
    essiv: Option<Box<dyn Aes>>,
    /// A power of two from 512 to 4096.
    pub sector_size: usize,
}

impl SectorCipher {
    pub fn new(spec: CipherSpec, key: &[u8], sector_size: usize) -> Result<Self> {
        let is_xts = spec.mode == Mode::Xts;
        let (data_key, tweak_key) = key.split_at(if is_xts { key.len() / 2 } else { key.len() });
        let essiv = || aes(&Zeroizing::new(<[u8; 32]>::from(Sha256::digest(key)))[..]);
        Ok(Self {
            iv: spec.iv,
            data: aes(data_key)?,
            tweak: is_xts.then(|| aes(tweak_key)).transpose()?,
            essiv: (spec.iv == IvGenerator::EssivSha256).then(essiv).transpose()?,
            sector_size,
        })
    }

    /// Transforms whole sectors in place. `first` is the number of the first one, which counts in
    /// units of 512 bytes whatever the sector size is.
    pub fn apply(&self, direction: Direction, first: u64, bytes: &mut [u8]) {
        let blocks_per_sector = self.sector_size / BLOCK;
        let mut ivs = [Block::default(); BATCH / SECTOR];
        let mut tweaks = [[0; BLOCK]; BATCH / BLOCK];
        let mut number = first;
        for batch in bytes.chunks_mut(BATCH) {
            let ivs = &mut ivs[..batch.len() / self.sector_size];
            for iv in ivs.iter_mut() {
                let is_short = self.iv == IvGenerator::Plain;
                let counted = if is_short { number & u64::from(u32::MAX) } else { number };
                *iv = u128::from(counted).to_le_bytes().into();
                number = number.wrapping_add((self.sector_size / SECTOR) as u64);
            }
            for key in [&self.essiv, &self.tweak].into_iter().flatten() {
                key.each_block(Direction::Encrypt, ivs);
            }
            if self.tweak.is_some() {
                for (sector, iv) in tweaks.chunks_mut(blocks_per_sector).zip(ivs.iter()) {
                    fill_tweaks(sector, iv);
                }
                xor(batch, tweaks.as_flattened());
                self.data.each_block(direction, Block::slice_as_chunks_mut(batch).0);
                xor(batch, tweaks.as_flattened());
            } else {
                let blocks = Block::slice_as_chunks_mut(batch).0;
                for (sector, iv) in blocks.chunks_mut(blocks_per_sector).zip(ivs.iter()) {
                    self.data.cbc(direction, iv, sector);
                }
            }
        }
    }
}

/// Each block's tweak is the previous one times x in GF(2^128).
fn fill_tweaks(tweaks: &mut [[u8; BLOCK]], first: &Block) {
    const REDUCTION: u128 = 0x87;
    let mut tweak = u128::from_le_bytes(first.0);
    for slot in tweaks {
        *slot = tweak.to_le_bytes();
        let carry_mask = (tweak.cast_signed() >> 127).cast_unsigned();
        tweak = (tweak << 1) ^ (carry_mask & REDUCTION);
    }
}

/// The length of `bytes` is a multiple of the block size.
fn xor(bytes: &mut [u8], mask: &[u8]) {
    for (block, mask) in bytes.as_chunks_mut::<BLOCK>().0.iter_mut().zip(mask.as_chunks().0) {
        *block = (u128::from_ne_bytes(*block) ^ u128::from_ne_bytes(*mask)).to_ne_bytes();
    }
}
