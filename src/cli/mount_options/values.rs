//! The values that mount options take.

use std::str::FromStr;

use nix::unistd::{Group, User};

/// The error says what was expected.
pub type Parsed<T> = Result<T, String>;

pub fn number<T: FromStr>(value: &str) -> Parsed<T> {
    value.parse().map_err(|_| "expected a number".into())
}

/// A name or a path, which is in double quotes if it holds a comma.
pub fn text(value: &str) -> Parsed<String> {
    match value.trim_matches('"') {
        "" => Err("expected a name".into()),
        text => Ok(text.into()),
    }
}

fn id(value: &str, by_name: impl FnOnce() -> Option<u32>) -> Parsed<u32> {
    let id = value.parse().ok().or_else(by_name).filter(|id| *id != u32::MAX);
    id.ok_or_else(|| "expected a number, or a name that this system knows".into())
}

pub fn user(value: &str) -> Parsed<u32> {
    id(value, || Some(User::from_name(value).ok()??.uid.into()))
}

pub fn group(value: &str) -> Parsed<u32> {
    id(value, || Some(Group::from_name(value).ok()??.gid.into()))
}

/// Permission bits, in octal.
pub fn mask(value: &str) -> Parsed<u16> {
    let mask = u16::from_str_radix(value, 8).ok().filter(|mask| *mask <= 0o777);
    mask.ok_or_else(|| "expected octal permission bits, such as 022".into())
}

pub fn codepage(value: &str) -> Parsed<u16> {
    number(value.trim_start_matches("cp")).map_err(|_| "expected a number, such as 850".into())
}

/// A time zone, as minutes ahead of UTC.
pub fn zone(value: &str) -> Parsed<i32> {
    match value.eq_ignore_ascii_case("utc") {
        true => Ok(0),
        false => Err("expected `UTC`; for another zone, set TZ".into()),
    }
}

pub fn minutes(value: &str) -> Parsed<i32> {
    const DAY: i32 = 24 * 60;
    let minutes = value.parse().ok().filter(|minutes| (-DAY..=DAY).contains(minutes));
    minutes.ok_or_else(|| format!("expected minutes, from -{DAY} to {DAY}"))
}
