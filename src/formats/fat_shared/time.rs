//! FAT's times: local, from 1980 to 2107, in steps of two seconds.

use jiff::civil::date;
use jiff::tz::{Offset, TimeZone};
use zerocopy::little_endian::U16;
use zerocopy::{FromBytes, Immutable, IntoBytes};

use crate::fs::Timestamp;

pub const DAY: i64 = 24 * 60 * 60;
/// 1980-01-01 00:00:00 and 2107-12-31 23:59:59, as seconds since 1970.
const RANGE: (i64, i64) = (315_532_800, 4_354_819_199);
const NANOS_PER_CENTI: u32 = 10_000_000;

#[derive(Clone, Copy, Debug, PartialEq, Eq, FromBytes, IntoBytes, Immutable)]
#[repr(C)]
pub struct Stamp {
    pub time: U16,
    pub date: U16,
}

/// The time zone of a volume.
pub enum Zone {
    Local(TimeZone),
    /// Seconds ahead of UTC.
    Fixed(i64),
}

fn instant(secs: i64) -> jiff::Timestamp {
    jiff::Timestamp::from_second(secs).unwrap_or_default()
}

impl Zone {
    pub fn new(minutes_ahead: Option<i32>) -> Self {
        match minutes_ahead {
            Some(minutes) => Self::Fixed(i64::from(minutes) * 60),
            None => TimeZone::try_system().map_or(Self::Fixed(0), Self::Local),
        }
    }

    fn offset(&self, utc: i64) -> i64 {
        match self {
            Self::Local(zone) => zone.to_offset(instant(utc)).seconds().into(),
            Self::Fixed(seconds) => *seconds,
        }
    }

    /// Rounds down, and also returns the hundredths of a second that this lost.
    pub fn encode(&self, time: Timestamp) -> (Stamp, u8) {
        let local = time.secs.saturating_add(self.offset(time.secs)).clamp(RANGE.0, RANGE.1);
        let civil = Offset::UTC.to_datetime(instant(local));
        let day =
            (civil.year() - 1980) as u16 * 512 + civil.month() as u16 * 32 + civil.day() as u16;
        let secs = local % DAY;
        let packed = (secs / 3600) << 11 | (secs / 60 % 60) << 5 | (secs % 60 / 2);
        let centis = (secs % 2 * 100) as u8 + (time.nanos / NANOS_PER_CENTI) as u8;
        (Stamp { time: (packed as u16).into(), date: day.into() }, centis)
    }

    /// Devices without a clock write impossible fields, which are clamped or carried over.
    pub fn decode(&self, stamp: Stamp, centis: u8) -> Timestamp {
        let day = stamp.date.get();
        let time = i64::from(stamp.time.get());
        let month = date(1980 + (day >> 9) as i16, (day >> 5 & 15).clamp(1, 12) as i8, 1);
        let start = Offset::UTC.to_timestamp(month.at(0, 0, 0, 0)).unwrap_or_default().as_second();
        let local = start
            + i64::from((day & 31).max(1) - 1) * DAY
            + (time >> 11) * 3600
            + (time >> 5 & 63) * 60
            + (time & 31) * 2
            + i64::from(centis / 100);
        let secs = local - self.offset(local - self.offset(local));
        Timestamp { secs, nanos: u32::from(centis % 100) * NANOS_PER_CENTI }
    }
}
