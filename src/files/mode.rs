//! A change of mode as `chmod` takes it: `644`, `+111`, or `u+x,go=rX`.

use std::str::FromStr;

const SET_IDS: u16 = 0o6000;
const ALL: u16 = 0o7777;

#[derive(Clone, Copy, Debug)]
enum Operator {
    Add,
    Remove,
    Set,
}

#[derive(Clone, Copy, Debug)]
enum Rights {
    /// With `X`, also the execute bits of a directory or of a file that has any execute bit.
    Bits { bits: u16, has_x: bool },
    /// The rights of one class (`u`, `g` or `o`), given by the shift of its bits.
    Copy(u16),
}

#[derive(Clone, Copy, Debug)]
struct Action {
    /// The bits of the classes that are named. If none is named, the umask applies.
    who: Option<u16>,
    operator: Operator,
    rights: Rights,
    /// Which of a directory's setuid and setgid bits may change.
    set_ids: u16,
}

#[derive(Clone, Debug)]
pub struct ModeChange(Vec<Action>);

fn letters(text: &str, known: &[(char, u16)]) -> Option<u16> {
    text.chars()
        .try_fold(0, |all, letter| Some(all | known.iter().find(|(it, _)| *it == letter)?.1))
}

fn clause(text: &str, actions: &mut Vec<Action>) -> Option<()> {
    const OPERATORS: [char; 3] = ['+', '-', '='];
    let (classes, rest) = text.split_at(text.find(OPERATORS)?);
    let who = Some(letters(classes, &[('u', 0o4700), ('g', 0o2070), ('o', 0o1007), ('a', ALL)])?)
        .filter(|who| *who != 0);
    for (sign, text) in rest.matches(OPERATORS).zip(rest.split(OPERATORS).skip(1)) {
        let operator = match sign {
            "+" => Operator::Add,
            "-" => Operator::Remove,
            _ => Operator::Set,
        };
        if let Some(bits) = crate::parse::octal_mode(text).ok().filter(|_| classes.is_empty()) {
            let rights = Rights::Bits { bits, has_x: false };
            actions.push(Action { who: Some(ALL), operator, rights, set_ids: SET_IDS });
            continue;
        }
        let known =
            [('r', 0o444), ('w', 0o222), ('x', 0o111), ('X', 0), ('s', SET_IDS), ('t', 0o1000)];
        let rights = match text {
            "u" => Rights::Copy(6),
            "g" => Rights::Copy(3),
            "o" => Rights::Copy(0),
            _ => Rights::Bits { bits: letters(text, &known)?, has_x: text.contains('X') },
        };
        actions.push(Action {
            who,
            operator,
            rights,
            set_ids: if text.contains('s') { SET_IDS } else { 0 },
        });
    }
    Some(())
}

impl FromStr for ModeChange {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        if let Ok(bits) = crate::parse::octal_mode(text) {
            // As in GNU chmod, it takes five digits to clear a directory's setuid or setgid bit.
            let set_ids = if text.len() > 4 { SET_IDS } else { bits & SET_IDS };
            let rights = Rights::Bits { bits, has_x: false };
            return Ok(Self(vec![Action {
                who: Some(ALL),
                operator: Operator::Set,
                rights,
                set_ids,
            }]));
        }
        let mut actions = Vec::new();
        let parsed = text.split(',').try_for_each(|text| clause(text, &mut actions));
        parsed.map(|()| Self(actions)).ok_or_else(|| "write it like 644, +111, u+x or go=rX".into())
    }
}

impl ModeChange {
    pub fn apply(&self, mode: u16, is_dir: bool, umask: u16) -> u16 {
        self.0.iter().fold(mode, |mode, action| {
            let wanted = match action.rights {
                Rights::Bits { bits, has_x: true } if is_dir || mode & 0o111 != 0 => bits | 0o111,
                Rights::Bits { bits, .. } => bits,
                Rights::Copy(shift) => (mode >> shift & 0o7) * 0o111,
            };
            let kept = if is_dir { SET_IDS & !action.set_ids } else { 0 };
            let bits = wanted & action.who.unwrap_or(!umask) & !kept;
            match action.operator {
                Operator::Add => mode | bits,
                Operator::Remove => mode & !bits,
                Operator::Set => mode & (!action.who.unwrap_or(ALL) | kept) | bits,
            }
        })
    }
}
