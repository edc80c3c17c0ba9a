//! The two kinds of flag that turn a protocol on. Every flag is also a key of `nd.toml`.

use crate::model::listen::Listen;
use clap::Arg;

/// The heading in `--help` of the protocols for other people's clients.
pub(super) const STOCK_CLIENTS: &str = "NBD and NVMe over Fabrics";

/// `--NAME VALUE`, whose value is found under `name`.
pub fn flag(name: &'static str, value_name: &'static str, help: &'static str) -> Arg {
    Arg::new(name).long(name).value_name(value_name).help(help)
}

/// `--NAME ADDR:PORT|on|off`, whose value is a [`Listen`].
pub fn listen_flag(name: &'static str, help: &'static str) -> Arg {
    flag(name, "ADDR:PORT", help).value_parser(parse_listen)
}

/// `--NAME on|off`, whose value is a `bool`.
pub fn switch_flag(name: &'static str, help: &'static str) -> Arg {
    flag(name, "on|off", help).value_parser(parse_switch)
}

pub(crate) fn parse_switch(text: &str) -> Result<bool, String> {
    match text.to_ascii_lowercase().as_str() {
        "on" | "true" => Ok(true),
        "off" | "false" => Ok(false),
        _ => Err("write on or off".into()),
    }
}

pub(crate) fn parse_listen(text: &str) -> Result<Listen, String> {
    match parse_switch(text) {
        Ok(true) => Ok(Listen::On),
        Ok(false) => Ok(Listen::Off),
        Err(_) => text.parse().map(Listen::At).map_err(|_| {
            "write an address and a port, as in 192.0.2.1:1234 or [::]:1234, or off".into()
        }),
    }
}
