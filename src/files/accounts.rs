//! Users and groups by name. The names are the image's own, never the host's.

use std::str::FromStr;

use super::copy::host;
use super::{Job, read_text_file};
use crate::driver::Driver;
use crate::error::{Error, Result};
use crate::fs::Stores;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Account {
    User,
    Group,
}

/// A line of passwd(5) or group(5).
pub struct Record<'a> {
    pub name: &'a [u8],
    pub id: u32,
    /// Only meaningful in passwd.
    login_group: Option<u32>,
}

/// The well-formed lines of a passwd or group file.
pub fn records(text: &[u8]) -> impl Iterator<Item = Record<'_>> {
    text.split(|byte| *byte == b'\n').filter_map(|line| {
        let mut fields = line.trim_ascii().split(|byte| *byte == b':');
        let number = |field| crate::parse::id(str::from_utf8(field).ok()?);
        let name = fields.next()?;
        Some(Record {
            name,
            id: number(fields.nth(1)?)?,
            login_group: fields.next().and_then(number),
        })
    })
}

impl Account {
    /// The file in `/etc` that lists these accounts.
    pub fn file(self) -> &'static str {
        match self {
            Self::User => "passwd",
            Self::Group => "group",
        }
    }

    fn noun(self) -> &'static str {
        match self {
            Self::User => "user",
            Self::Group => "group",
        }
    }

    pub fn read_list(self, driver: &Driver) -> Result<Option<Vec<u8>>> {
        read_text_file(driver, format!("/etc/{}", self.file()).as_bytes())
    }

    /// The id that `name` stands for, and for a user's name also the login group.
    fn look_up(self, driver: &Driver, name: &str) -> Result<(u32, Option<u32>)> {
        if let Some(id) = crate::parse::id(name) {
            return Ok((id, (name == "root").then_some(0)));
        }
        let list = self.read_list(driver)?.unwrap_or_default();
        let found = records(&list).find(|record| record.name == name.as_bytes());
        found.map(|record| (record.id, record.login_group)).ok_or_else(|| {
            Error::Invalid(format!(
                "there is no {} `{name}` in this volume's /etc/{}: give the id as a number",
                self.noun(),
                self.file()
            ))
        })
    }
}

/// An owner as `chown` takes it: `USER:GROUP`, `USER`, `:GROUP`, or `USER:` for the user and the
/// login group. Each is a name or a number.
#[derive(Clone, Debug)]
pub struct OwnerSpec {
    user: String,
    group: Option<String>,
}

fn is_name(text: &str) -> bool {
    let is_allowed = |c: char| !(c.is_control() || c.is_whitespace() || c == ':');
    text.chars().all(is_allowed) && !text.starts_with('-') && text.contains(char::is_alphabetic)
}

fn malformed(text: &str) -> String {
    format!("`{}` is not an owner: write USER:GROUP, such as 0:0 or pi:pi", text.escape_debug())
}

impl FromStr for OwnerSpec {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let (user, group) = match text.split_once(':') {
            Some((user, group)) => (user.trim(), Some(group.trim())),
            None => (text.trim(), None),
        };
        let is_id = |part: &str| is_name(part) || crate::parse::id(part).is_some();
        let is_valid = match group {
            None => is_id(user),
            Some("") => is_name(user),
            Some(group) => is_id(group) && (user.is_empty() || is_id(user)),
        };
        let spec = Self { user: user.into(), group: group.map(String::from) };
        if is_valid { Ok(spec) } else { Err(malformed(text)) }
    }
}

impl OwnerSpec {
    /// Parses `--owner`, which sets both ids. A user's name alone brings the login group.
    pub fn parse_complete(text: &str) -> Result<Self, String> {
        let spec: Self = text.parse()?;
        match spec.group {
            Some(_) if !spec.user.is_empty() => Ok(spec),
            None if is_name(&spec.user) => Ok(Self { group: Some(String::new()), ..spec }),
            _ => Err(malformed(text)),
        }
    }

    /// The uid and the gid, each if it was given.
    pub fn resolve(&self, driver: &Driver) -> Result<(Option<u32>, Option<u32>)> {
        let user = (!self.user.is_empty()).then(|| Account::User.look_up(driver, &self.user));
        let (uid, login_group) = user.transpose()?.unzip();
        let gid = match self.group.as_deref() {
            None => None,
            Some("") => Some(login_group.flatten().ok_or_else(|| {
                Error::Invalid(format!("`{}` has no login group: write USER:GROUP", self.user))
            })?),
            Some(group) => Some(Account::Group.look_up(driver, group)?.0),
        };
        Ok((uid, gid))
    }
}

/// The ids of an `--owner` from [`OwnerSpec::parse_complete`].
pub fn resolve_option(owner: Option<&OwnerSpec>, driver: &Driver) -> Result<Option<(u32, u32)>> {
    let ids = owner.map(|owner| owner.resolve(driver)).transpose()?;
    Ok(ids.and_then(|(uid, gid)| uid.zip(gid)))
}

/// Gives a notice if the volume is a system's root, and that system does not know the caller's uid
/// or gid. Call it after new files got those ids.
pub fn warn_if_caller_is_unknown(driver: &Driver, remedy: &str, job: &Job<'_>) {
    if !driver.capabilities().has(Stores::OWNERS) {
        return;
    }
    let (uid, gid) = host::caller();
    for (account, id) in [(Account::User, uid), (Account::Group, gid)] {
        let problem = match (id != 0).then(|| account.read_list(driver)) {
            Some(Ok(Some(list))) if records(&list).all(|record| record.id != id) => {
                format!("the image's /etc/{} has no such {}", account.file(), account.noun())
            }
            Some(Err(error)) => format!("the image's accounts cannot be read ({error})"),
            _ => continue,
        };
        return job
            .notice(&format!("new files belong to you ({uid}:{gid}), but {problem}: {remedy}"));
    }
}
