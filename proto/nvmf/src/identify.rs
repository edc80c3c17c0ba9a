//! The structures that Identify returns.

use crate::connect::as_uuid;
use crate::limits::{ERROR_ENTRIES, EVENT_REQUESTS};
use crate::page::Page;
use crate::tcp::IN_CAPSULE;
use crate::{BLOCK, COMMAND_SIZE, DISCOVERY_NQN, Fabric, MAX_TRANSFER, NAMESPACES, QUEUE_DEPTH};

pub(crate) const PAGE: usize = 4096;
pub(crate) const VERSION: u32 = 0x0001_0300;
pub(crate) const FIRMWARE: &str = env!("CARGO_PKG_VERSION");
/// In OAES and in the feature that turns notices on.
pub(crate) const NAMESPACE_NOTICES: u32 = 1 << 8;

/// What a controller says of itself.
#[derive(Clone, Debug)]
pub struct Identity {
    /// The controller's id within its subsystem.
    pub id: u16,
    /// The subsystem's NQN.
    pub subsystem: String,
    /// The serial number, which is the same for every controller of the subsystem.
    pub serial: u64,
    /// The transport that it is reached over.
    pub fabric: Fabric,
}

/// A unit as Identify Namespace describes it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Namespace {
    /// Its length in bytes.
    pub size: u64,
    /// Whether it is write protected.
    pub is_read_only: bool,
    /// Its NGUID, from which its UUID is made. A host takes another identifier to mean other contents.
    pub identifier: u128,
}

impl Identity {
    /// Whether it is a discovery controller, which has no namespaces or I/O queues.
    pub fn is_discovery(&self) -> bool {
        self.subsystem == DISCOVERY_NQN
    }

    pub(crate) fn page(&self) -> Page {
        let mut page = Page::new(PAGE);
        // Scatter-gather lists, with offsets into the capsule or with keys.
        let (lists, in_capsule) = match self.fabric {
            Fabric::Tcp => (1u32 | 1 << 20, IN_CAPSULE),
            Fabric::Rdma => (1 | 1 << 2, 0),
        };
        page.text(4, 20, &format!("{:016x}", self.serial)).text(24, 40, "nd").text(64, 8, FIRMWARE);
        page.put(77, [(MAX_TRANSFER / PAGE as u32).ilog2() as u8]).put(78, self.id.to_le_bytes());
        page.put(80, VERSION.to_le_bytes()).put(111, [1 + u8::from(self.is_discovery())]);
        // Logs take offsets. Keep-alive counts in seconds.
        page.put(259, [EVENT_REQUESTS as u8 - 1]).put(261, [1 << 2]).put(320, 10u16.to_le_bytes());
        page.put(514, QUEUE_DEPTH.to_le_bytes())
            .put(536, lists.to_le_bytes())
            .put(768, &self.subsystem);
        if !self.is_discovery() {
            // A subsystem has several ports and controllers. Host ids have 128 bits, and any command keeps alive.
            page.put(76, [0b11]).put(92, NAMESPACE_NOTICES.to_le_bytes()).put(96, [1 | 1 << 6]);
            // One read-only firmware slot, a health log for each namespace, and the log of effects.
            page.put(258, [3])
                .put(260, [0b11, 0b111])
                .put(512, [0x66, 0x44])
                .put(516, NAMESPACES.to_le_bytes());
            page.put(262, [ERROR_ENTRIES as u8 - 1]);
            // Deallocate and write zeroes. The write cache is volatile, and flushed one namespace at a time.
            page.put(520, [1 << 2 | 1 << 3]).put(525, [0b101]);
            page.put(1792, ((COMMAND_SIZE as u32 + in_capsule) / 16).to_le_bytes())
                .put(1796, [1])
                .put(1803, [1]);
        }
        page
    }
}

impl Namespace {
    pub(crate) fn page(&self) -> Page {
        let blocks: [u8; 8] = (self.size / BLOCK).to_le_bytes();
        let mut page = Page::new(PAGE);
        page.put(0, blocks).put(8, blocks).put(16, blocks);
        // It is shared by controllers, and zeroing may deallocate.
        page.put(30, [1]).put(33, [1 << 3]).put(99, [self.is_read_only.into()]);
        page.put(104, self.identifier.to_be_bytes()).put(130, [BLOCK.ilog2() as u8]);
        page
    }

    /// Its NGUID and its UUID.
    pub(crate) fn descriptors(&self) -> Page {
        let mut page = Page::new(PAGE);
        page.put(0, [2, 16]).put(4, self.identifier.to_be_bytes());
        page.put(20, [3, 16]).put(24, as_uuid(self.identifier).to_be_bytes());
        page
    }
}

pub(crate) fn list(ids: impl Iterator<Item = u32>) -> Page {
    let mut page = Page::new(PAGE);
    page.put(0, ids.take(PAGE / 4).flat_map(u32::to_le_bytes).collect::<Vec<u8>>());
    page
}
