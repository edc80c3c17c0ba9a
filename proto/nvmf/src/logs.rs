//! Log pages.

use crate::identify::{FIRMWARE, PAGE};
use crate::limits::ERROR_ENTRIES;
use crate::page::Page;
use crate::{Command, Fabric, Listener, Status, Usage, admin_opcode, io};
use std::collections::VecDeque;

pub(crate) const ERRORS: u8 = 1;
pub(crate) const HEALTH: u8 = 2;
pub(crate) const FIRMWARE_SLOTS: u8 = 3;
pub(crate) const CHANGED_NAMESPACES: u8 = 4;
pub(crate) const EFFECTS: u8 = 5;
pub(crate) const DISCOVERY: u8 = 0x70;

const ERROR_ENTRY_SIZE: usize = 64;

/// A controller's latest failed commands.
#[derive(Debug, Default)]
pub(crate) struct ErrorLog {
    /// Of all that there have been.
    count: u64,
    /// The latest first.
    entries: VecDeque<Page>,
}

impl ErrorLog {
    pub fn add(&mut self, queue: u16, command: &Command, status: Status) {
        const NO_PARAMETER: [u8; 2] = [0xff; 2];
        self.count += 1;
        let mut entry = Page::new(ERROR_ENTRY_SIZE);
        entry.put(0, self.count.to_le_bytes()).put(8, queue.to_le_bytes());
        entry.put(10, command.id().to_le_bytes()).put(12, (status.0 << 1).to_le_bytes());
        entry.put(14, NO_PARAMETER);
        if queue != 0 && io::opcode::has_first_block(command.opcode()) {
            entry.put(16, command.qword(10).to_le_bytes());
        }
        if command.fabrics_type().is_none() {
            entry.put(24, command.namespace().to_le_bytes());
        }
        self.entries.truncate(ERROR_ENTRIES - 1);
        self.entries.push_front(entry);
    }

    pub fn page(&self) -> Page {
        let mut page = Page::new(ERROR_ENTRIES * ERROR_ENTRY_SIZE);
        for (index, entry) in self.entries.iter().enumerate() {
            page.put(index * ERROR_ENTRY_SIZE, &entry.0);
        }
        page
    }
}

pub(crate) fn health(usage: Usage, errors: &ErrorLog) -> Page {
    let thousands_of_blocks = |bytes: u64| bytes.div_ceil(512_000).to_le_bytes();
    let mut page = Page::new(512);
    // All of the spare is left.
    page.put(3, [100])
        .put(32, thousands_of_blocks(usage.read_bytes))
        .put(48, thousands_of_blocks(usage.written_bytes));
    page.put(64, usage.reads.to_le_bytes())
        .put(80, usage.writes.to_le_bytes())
        .put(160, usage.errors.to_le_bytes())
        .put(176, errors.count.to_le_bytes());
    page
}

pub(crate) fn firmware_slots() -> Page {
    let mut page = Page::new(512);
    page.put(0, [1]).text(8, 8, FIRMWARE);
    page
}

pub(crate) fn effects() -> Page {
    const SUPPORTED: u8 = 1;
    const CHANGES_BLOCKS: u8 = 1 << 1;
    let mut page = Page::new(PAGE);
    for admin in admin_opcode::ALL {
        page.put(4 * usize::from(admin), [SUPPORTED]);
    }
    for opcode in io::opcode::ALL {
        let changes = if io::opcode::changes_data(opcode) { CHANGES_BLOCKS } else { 0 };
        page.put(1024 + 4 * usize::from(opcode), [SUPPORTED | changes]);
    }
    page
}

pub(crate) fn discovery(Listener { fabric, address, subsystem }: &Listener) -> Page {
    const ENTRY: usize = 1024;
    const NVM_SUBSYSTEM: u8 = 2;
    let mut page = Page::new(2 * ENTRY);
    let is_rdma: bool = *fabric == Fabric::Rdma;
    let kind: u8 = if is_rdma { 1 } else { 3 };
    let family: u8 = if address.is_ipv4() { 1 } else { 2 };
    page.put(0, [1]).put(8, [1]);
    // Its port's number, any controller, and an admin queue of 32.
    page.put(ENTRY, [kind, family, NVM_SUBSYSTEM, 0, kind, 0, 0xff, 0xff, 32]);
    page.text(ENTRY + 32, 32, &address.port().to_string()).put(ENTRY + 256, subsystem);
    page.text(ENTRY + 512, 256, &address.ip().to_string());
    if is_rdma {
        // A reliable connection, on any provider, through the IP connection manager.
        page.put(ENTRY + 768, [1, 1, 1]);
    }
    page
}
