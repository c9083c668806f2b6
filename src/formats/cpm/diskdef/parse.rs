//! The text form of disk definitions, as in cpmtools' diskdefs(5).

use encoding_rs::{UTF_8, UTF_16BE, UTF_16LE};

use crate::formats::cpm::disk::geometry::{Dialect, Parameters, Skew};

const KEYS: &str = "seclen tracks sectrk blocksize maxdir dirblks boottrk bootsec skew skewtab os \
    offset logicalextents sides";
/// The keys that only a floppy drive needs, and that are ignored.
const DRIVE_KEYS: &str = "libdsk:format datarate fm";

/// The lines from `diskdef NAME` to `end`. Only the definition that is used is interpreted.
pub struct Definition {
    pub name: String,
    lines: Vec<Line>,
}

struct Line {
    number: usize,
    key: String,
    value: String,
}

/// The error says where the mistake is, and what was expected.
type Parsed<T> = Result<T, String>;

/// Everything but comments is ASCII, so only UTF-16 must be detected.
pub fn decode(bytes: &[u8]) -> String {
    let encoding = match bytes {
        [0, ..] => UTF_16BE,
        [_, 0, ..] => UTF_16LE,
        _ => UTF_8,
    };
    // A byte order mark overrides the guess.
    encoding.decode(bytes).0.into_owned()
}

pub fn split(text: &str) -> Vec<Definition> {
    let is_blank = |c: char| c.is_whitespace() || "=\u{feff}\u{200b}\x1a\0".contains(c);
    let mut definitions = Vec::<Definition>::new();
    let mut is_inside = false;
    for (index, line) in text.replace("\r\n", "\n").split(['\n', '\r']).enumerate() {
        let line = line.split(['#', ';']).next().unwrap_or_default().trim_matches(is_blank);
        let (key, value) = line.split_once(is_blank).unwrap_or((line, ""));
        let key = key.to_lowercase();
        let value = value.trim_matches(is_blank).to_owned();
        match (&*key, definitions.last_mut()) {
            ("", _) => {}
            ("diskdef", _) => {
                definitions.push(Definition { name: value, lines: Vec::new() });
                is_inside = true;
            }
            ("end", _) => is_inside = false,
            (_, Some(last)) if is_inside => last.lines.push(Line { number: index + 1, key, value }),
            _ => {}
        }
    }
    definitions
}

/// A leading zero is refused: cpmtools reads it as octal, which is rarely intended.
fn number(text: &str) -> Option<u64> {
    let number = match text.strip_prefix("0x") {
        Some(hex) => u32::from_str_radix(hex, 16).ok(),
        None => text.parse().ok().filter(|number| *number < 8 || !text.starts_with('0')),
    };
    number.map(u64::from)
}

impl Line {
    fn mistake(&self, advice: &str) -> String {
        let key = self.key.escape_debug();
        let value = self.value.escape_debug();
        format!("line {}, `{key} {value}`: {advice}", self.number)
    }

    fn number(&self) -> Parsed<u64> {
        number(&self.value).ok_or_else(|| {
            self.mistake("expected a whole number, in digits without a leading zero")
        })
    }

    fn table(&self) -> Parsed<Vec<u64>> {
        let items = self.value.split(|c: char| c == ',' || c.is_whitespace());
        let table: Option<_> = items.filter(|item| !item.is_empty()).map(number).collect();
        table.ok_or_else(|| self.mistake("expected sector numbers, with commas between them"))
    }

    fn dialect(&self) -> Parsed<Dialect> {
        match &*self.value.to_lowercase() {
            "2.2" | "p2dos" | "zsys" => Ok(Dialect::Classic),
            "3" => Ok(Dialect::Plus),
            "isx" => Ok(Dialect::Isx),
            _ => Err(self.mistake("expected 2.2, 3, isx, p2dos or zsys")),
        }
    }

    fn offset(&self, sector_size: u64, sectors_per_track: u64) -> Parsed<u64> {
        let value = self.value.to_lowercase();
        let unit_at = value.find(['k', 'm', 't', 's']).unwrap_or(value.len());
        let (count, unit) = value.split_at(unit_at);
        let unit = match unit.chars().next() {
            Some('k') => 1 << 10,
            Some('m') => 1 << 20,
            Some('t') => sector_size.saturating_mul(sectors_per_track),
            Some(_) => sector_size,
            None => 1,
        };
        let bytes = number(count.trim()).and_then(|count| count.checked_mul(unit));
        let bytes = bytes.filter(|bytes| i64::try_from(*bytes).is_ok());
        bytes.ok_or_else(|| self.mistake("expected bytes, or a number with K, M, trk or sec"))
    }
}

impl Definition {
    fn get(&self, key: &str) -> Option<&Line> {
        self.lines.iter().find(|line| line.key == key)
    }

    fn required(&self, key: &str) -> Parsed<u64> {
        let missing = || format!("the definition {} lacks `{key}`", self.name.escape_debug());
        self.get(key).ok_or_else(missing)?.number()
    }

    fn optional(&self, key: &str) -> Parsed<u64> {
        self.get(key).map_or(Ok(0), Line::number)
    }

    fn check_keys(&self) -> Parsed<()> {
        for line in &self.lines {
            if !KEYS.split(' ').chain(DRIVE_KEYS.split(' ')).any(|key| key == line.key) {
                return Err(line.mistake(&format!("expected one of {KEYS}")));
            } else if self.get(&line.key).is_some_and(|first| first.value != line.value) {
                return Err(line.mistake("an earlier line gives another value"));
            } else if line.key == "sides" && !line.value.eq_ignore_ascii_case("alt") {
                return Err(line.mistake("only images whose sides alternate can be read"));
            }
        }
        Ok(())
    }

    pub fn parameters(&self) -> Parsed<Parameters> {
        self.check_keys()?;
        let (sector_size, sectors_per_track) = (self.required("seclen")?, self.required("sectrk")?);
        let offset = self.get("offset").map(|line| line.offset(sector_size, sectors_per_track));
        Ok(Parameters {
            sector_size,
            sectors_per_track,
            tracks: self.required("tracks")?,
            block_size: self.required("blocksize")?,
            entries: self.required("maxdir")?,
            boot_sectors: match self.get("bootsec") {
                Some(line) => line.number()?,
                None => self.required("boottrk")? * sectors_per_track,
            },
            skew: match (self.get("skewtab"), self.optional("skew")?) {
                (Some(table), 0 | 1) => Skew::Table(table.table()?),
                (Some(table), _) => return Err(table.mistake("give it or `skew`, not both")),
                (None, 0 | 1) => Skew::None,
                (None, step) => Skew::Step(step),
            },
            dialect: self.get("os").map(Line::dialect).transpose()?.unwrap_or_default(),
            offset: offset.transpose()?.unwrap_or(0),
            directory_blocks: self.optional("dirblks")?,
            extents_per_entry: self.optional("logicalextents")?,
        })
    }
}
