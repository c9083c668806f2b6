//! The state in which Windows left the volume: its version, dirty flag, log and hibernation file.

use zerocopy::FromBytes;
use zerocopy::little_endian::{U16, U32, U64};

use super::disk::attribute::AttributeType;
use super::disk::name::to_bytes;
use super::disk::read_at;
use super::disk::record::RecordNumber;
use super::stream::damaged;
use super::volume::Volume;
use crate::device::SECTOR;
use crate::error::{Errno, Error, Result};

const VOLUME_IS_DIRTY: u16 = 1;
const NO_CLIENT: u16 = 0xffff;
const RESTART_VOLUME_IS_CLEAN: u16 = 2;
const USUAL_LOG_PAGE: u64 = 4096;

/// The value of `$VOLUME_INFORMATION`.
#[derive(FromBytes)]
#[repr(C)]
pub struct VolumeInformation {
    _reserved: U64,
    pub major_ver: u8,
    pub minor_ver: u8,
    flags: U16,
}

#[derive(FromBytes)]
#[repr(C)]
struct RestartPageHeader {
    magic: [u8; 4],
    _update_sequence_and_chkdsk_lsn: [u8; 12],
    system_page_size: U32,
    _log_page_size: U32,
    restart_area_offset: U16,
    _minor_ver: U16,
    major_ver: U16,
}

#[derive(FromBytes)]
#[repr(C)]
struct RestartArea {
    current_lsn: U64,
    _log_clients: U16,
    _client_free_list: U16,
    client_in_use_list: U16,
    flags: U16,
}

impl Volume {
    fn volume_attribute(&self, kind: AttributeType) -> Result<Vec<u8>> {
        let node = self.node(RecordNumber::VOLUME)?;
        Ok(node.stream(kind, "").and_then(|stream| stream.resident.clone()).unwrap_or_default())
    }

    pub fn label(&self) -> Result<Vec<u8>> {
        Ok(to_bytes(&self.volume_attribute(AttributeType::VOLUME_NAME)?))
    }

    pub fn information(&self) -> Result<VolumeInformation> {
        read_at(&self.volume_attribute(AttributeType::VOLUME_INFORMATION)?, 0)
            .ok_or_else(|| damaged(RecordNumber::VOLUME, "it has no $VOLUME_INFORMATION"))
    }

    /// A version that cannot be read is reported by [`Volume::examine_shutdown`].
    pub fn refuse_unknown_version(&self) -> Result<()> {
        match self.information() {
            Ok(VolumeInformation { major_ver: major @ 4.., minor_ver: minor, .. }) => {
                Err(Error::Unsupported(format!(
                    "the volume has NTFS version {major}.{minor}, and platterfs reads up to 3.1; \
                     open it on Windows"
                )))
            }
            _ => Ok(()),
        }
    }

    /// One notice for each sign that the volume on disk may not be up to date.
    pub fn examine_shutdown(&self) -> Vec<String> {
        let is_dirty = self.information().map(|it| it.flags.get() & VOLUME_IS_DIRTY != 0);
        let signs = [
            (is_dirty, "the volume is marked dirty", "run `chkdsk /f` on Windows"),
            (
                self.is_log_unclean(),
                "the volume's log ($LogFile) is unclean and is not replayed",
                "attach the volume to Windows and shut down with `shutdown /s /t 0`",
            ),
            (
                self.is_hibernated(),
                "Windows is hibernated, or was shut down with Fast Startup",
                "start Windows and shut it down with `shutdown /s /t 0`",
            ),
        ];
        let notices = signs.into_iter().filter_map(|(is_present, sign, advice)| match is_present {
            Ok(false) => None,
            Ok(true) => Some(format!("{sign}, so recent changes may be missing; {advice}")),
            Err(error) => Some(format!(
                "cannot tell whether the volume was shut down cleanly ({error}); run `chkdsk /f` \
                 on Windows"
            )),
        });
        let mut notices: Vec<String> = notices.collect();
        notices.dedup();
        notices
    }

    /// Reads the newer of the two restart pages. The fields lie before the first fixup.
    fn is_log_unclean(&self) -> Result<bool> {
        let node = self.node(RecordNumber::LOG_FILE)?;
        let log = node.require_data()?;
        let mut newest: Option<(RestartPageHeader, RestartArea)> = None;
        let mut is_emptied = true;
        let mut offset = 0;
        for _ in 0..2 {
            let mut sector = [0; SECTOR];
            log.read_data(&self.cache, offset, &mut sector)?;
            is_emptied &= sector == [0xff; SECTOR];
            offset = USUAL_LOG_PAGE;
            if let Some(header) = read_at::<RestartPageHeader>(&sector, 0)
                && matches!(&header.magic, b"RSTR" | b"CHKD")
                && let Some(area) =
                    read_at::<RestartArea>(&sector, header.restart_area_offset.into())
            {
                offset = header.system_page_size.get().into();
                if newest.as_ref().is_none_or(|(_, old)| old.current_lsn < area.current_lsn) {
                    newest = Some((header, area));
                }
            }
        }
        match newest {
            // Windows 8 and later go back from version 2 to version 1.1 at a full shutdown.
            Some((header, area)) => Ok(header.major_ver.get() >= 2
                || area.client_in_use_list.get() != NO_CLIENT
                    && area.flags.get() & RESTART_VOLUME_IS_CLEAN == 0),
            None if is_emptied => Ok(false),
            None => Err(damaged(node.number, "$LogFile has no restart page")),
        }
    }

    fn is_hibernated(&self) -> Result<bool> {
        let file = match self.find(&*self.node(RecordNumber::ROOT)?, b"hiberfil.sys") {
            Err(error) if error.is(Errno::NOENT) => return Ok(false),
            found => found?.0,
        };
        let mut magic = [0; 4];
        if let Some(data) = file.data() {
            self.read_content(&file, data, 0, &mut magic)?;
        }
        Ok(magic.eq_ignore_ascii_case(b"hibr"))
    }
}
