//! The opcodes of the admin commands that a controller answers.

pub const GET_LOG: u8 = 0x02;
pub const IDENTIFY: u8 = 0x06;
pub const ABORT: u8 = 0x08;
pub const SET_FEATURE: u8 = 0x09;
pub const GET_FEATURE: u8 = 0x0a;
pub const EVENT_REQUEST: u8 = 0x0c;
pub const KEEP_ALIVE: u8 = 0x18;
pub const ALL: [u8; 7] =
    [GET_LOG, IDENTIFY, ABORT, SET_FEATURE, GET_FEATURE, EVENT_REQUEST, KEEP_ALIVE];
