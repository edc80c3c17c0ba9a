//! The name in an open, and the claim that nd-client sends after it.
//!
//! `UNIT@1,BOOT,SCOPE,ATTEMPT,RESUME[,VERSION,EPOCH][,OPEN_ID][+ROLE,ID]`: the 1 is this form's version, and the numbers
//! are hexadecimal.

use nd_base::{Claim, Errno, Holder, Refusal, Role, TableVersion, UnitName};
use std::fmt;

const FORM: u64 = 1;

/// The name in an open, parsed. It displays as it is sent.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct DevicePath {
    /// The unit to open.
    pub unit: UnitName,
    /// nd-client's claim. The kernel's client sends none.
    pub claim: Option<Claim>,
}

impl DevicePath {
    /// What a claim on no unit is answered with. ENOENT would say that the server knows nothing of claims, and the
    /// client would try again without one, and so without its fence and version check.
    pub(crate) const NO_SUCH_UNIT: Errno = Errno::ENODEV;

    /// Reads a name, with or without `/dev/`. The errors are those that the kernel's server gives for such names.
    pub fn parse(name: &[u8]) -> Result<Self, Errno> {
        if name.windows(2).any(|pair| pair == b"..") {
            return Err(Errno::EINVAL);
        }
        let name = str::from_utf8(name).map_err(|_| Errno::ENOENT)?;
        let (unit, claim) =
            name.split_once('@').map_or((name, None), |(unit, claim)| (unit, Some(claim)));
        let unit = unit.trim_start_matches('/');
        let unit = unit.strip_prefix("dev/").unwrap_or(unit).parse().map_err(|_| Errno::ENOENT)?;
        let claim: Option<Claim> = match claim {
            Some(text) => Some(parse_claim(text).ok_or(Errno::EINVAL)?),
            None => None,
        };
        Ok(Self { unit, claim })
    }

    /// The code with which `refusal` of this open goes on the wire.
    pub fn errno_for(&self, refusal: Refusal) -> Errno {
        if refusal == Refusal::NoSuchUnit && self.claim.is_some() {
            Self::NO_SUCH_UNIT
        } else {
            refusal.errno()
        }
    }
}

fn numbers_in(text: &str) -> Option<Vec<u64>> {
    text.split(',').map(|number| u64::from_str_radix(number, 16).ok()).collect()
}

fn parse_claim(text: &str) -> Option<Claim> {
    let (text, role) = text.split_once('+').unwrap_or((text, "0,0"));
    let numbers: Vec<u64> = numbers_in(text)?;
    let role: Role = Role::from_numbers(numbers_in(role)?.try_into().ok()?)?;
    let [FORM, boot, scope, attempt, resume @ (0 | 1), ref optional @ ..] = numbers[..] else {
        return None;
    };
    let table_version = |version: u64, epoch: u64| {
        Some(TableVersion { version: version.try_into().ok()?, era: epoch.try_into().ok()? })
    };
    let (version, open_id) = match *optional {
        [] => (None, 0),
        [open_id] => (None, open_id),
        [version, epoch] => (Some(table_version(version, epoch)?), 0),
        [version, epoch, open_id] => (Some(table_version(version, epoch)?), open_id),
        _ => return None,
    };
    Some(Claim {
        holder: Holder { boot, scope },
        attempt,
        lineage: open_id,
        resume: resume == 1,
        stamp: version,
        role,
    })
}

impl fmt::Display for DevicePath {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}", self.unit)?;
        let Some(claim) = self.claim else { return Ok(()) };
        let Claim { holder: Holder { boot, scope }, attempt, lineage: open_id, role, .. } = claim;
        write!(f, "@{FORM:x},{boot:x},{scope:x},{attempt:x},{}", u8::from(claim.resume))?;
        if let Some(TableVersion { version, era: epoch }) = claim.stamp {
            write!(f, ",{version:x},{epoch:x}")?;
        }
        if open_id != 0 {
            write!(f, ",{open_id:x}")?;
        }
        let [kind, id] = role.to_numbers();
        if role == Role::Plain { Ok(()) } else { write!(f, "+{kind:x},{id:x}") }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn claims_travel_after_the_name() {
        let first = Claim {
            holder: Holder { boot: u64::MAX, scope: 10 },
            attempt: 3,
            lineage: 0,
            resume: false,
            stamp: None,
            role: Role::Plain,
        };
        let later =
            Claim { resume: true, stamp: Some(TableVersion { version: 17, era: 2 }), ..first };
        for (text, claim) in [
            ("nd0", None),
            ("nd0@1,ffffffffffffffff,a,3,0+2,b", Some(Claim { role: Role::Part(11), ..first })),
            ("nd0@1,ffffffffffffffff,a,3,0", Some(first)),
            ("nd0@1,ffffffffffffffff,a,3,1,11,2", Some(later)),
            ("nd0@1,ffffffffffffffff,a,3,0,5", Some(Claim { lineage: 5, ..first })),
            ("nd0@1,ffffffffffffffff,a,3,1,11,2,5", Some(Claim { lineage: 5, ..later })),
        ] {
            let path = DevicePath { unit: UnitName::ROOT, claim };
            assert_eq!(path.to_string(), text);
            for prefix in ["", "/", "/dev/"] {
                assert_eq!(DevicePath::parse(format!("{prefix}{text}").as_bytes()), Ok(path));
            }
            assert_eq!(path.errno_for(Refusal::NoSuchUnit) == Errno::ENOENT, claim.is_none());
        }
    }

    #[test]
    fn bad_names_get_the_kernels_errors() {
        for name in [
            "../nd0",
            "nd0@",
            "nd0@2,1,1,1,0",
            "nd0@1,1,1,1,2",
            "nd0@1,1,1,1,0,5,5,5,5",
            "nd0@1,1,1,1,0,100000000,0",
        ] {
            assert_eq!(DevicePath::parse(name.as_bytes()), Err(Errno::EINVAL), "{name}");
        }
        for name in [&b"sda"[..], b"", b"\xff"] {
            assert_eq!(DevicePath::parse(name), Err(Errno::ENOENT));
        }
    }
}
