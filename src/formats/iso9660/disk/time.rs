//! The two forms of a time. Each ends with its distance from UTC, in quarters of an hour.

use jiff::civil::Date;
use jiff::tz::Offset;
use zerocopy::{FromBytes, Immutable, KnownLayout};

use crate::fs::Timestamp;

#[derive(Clone, Copy, FromBytes, Immutable, KnownLayout)]
#[repr(C)]
pub struct ShortTime {
    years_since_1900: u8,
    /// Month, day, hour, minute and second.
    rest: [u8; 5],
    zone: i8,
}

#[derive(Clone, Copy, FromBytes, Immutable, KnownLayout)]
#[repr(C)]
pub struct LongTime {
    /// Two decimal digits each: century, year, month, day, hour, minute, second and hundredths.
    digits: [[u8; 2]; 8],
    zone: i8,
}

fn instant(year: i16, [month, day, hour, minute, second]: [u8; 5], zone: i8) -> Option<Timestamp> {
    let midnight = Date::new(year, month as i8, day as i8).ok()?.at(0, 0, 0, 0);
    let zone = if (-52..=56).contains(&zone) { i64::from(zone) } else { 0 };
    let within_day = i64::from(hour) * 3600 + i64::from(minute) * 60 + i64::from(second);
    let start = Offset::UTC.to_timestamp(midnight).ok()?.as_second();
    Some(Timestamp::from_secs(start + within_day - zone * 15 * 60))
}

impl ShortTime {
    /// `None` if it is not recorded.
    pub fn decode(&self) -> Option<Timestamp> {
        instant(1900 + i16::from(self.years_since_1900), self.rest, self.zone)
    }
}

impl LongTime {
    /// `None` if it is not recorded.
    pub fn decode(&self) -> Option<Timestamp> {
        self.digits.as_flattened().iter().all(u8::is_ascii_digit).then_some(())?;
        let [century, year, rest @ .., hundredths] =
            self.digits.map(|[tens, ones]| (tens - b'0') * 10 + (ones - b'0'));
        let time = instant(i16::from(century) * 100 + i16::from(year), rest, self.zone)?;
        Some(Timestamp { nanos: u32::from(hundredths) * 10_000_000, ..time })
    }

    /// As `blkid` prints it for a UUID.
    pub fn as_serial(&self) -> String {
        let pairs = self.digits.each_ref().map(|pair| String::from_utf8_lossy(pair));
        format!("{}{}", pairs[0], pairs[1..].join("-"))
    }
}
