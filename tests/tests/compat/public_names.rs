//! The public names of the libraries of 59378f6, as its rustdoc lists them. This file compiles while each resolves.
//!
//! If it does not, give the old name back, as a `#[doc(hidden)]` re-export, alias or forwarding method. Never take a
//! name off these lists. Of nd-server, which promised no stable interface, they have only modules, types and functions.

#![allow(dead_code, deprecated, unused_imports)]

use nd_base::UnitName;
use std::fs::File;
use std::net::{IpAddr, SocketAddr};
use std::time::Instant;

macro_rules! in_modules {
    ($($module:path: $($name:ident)*;)*) => {
        $({ use $module as module; use module::{$($name),*}; })*
    };
}

macro_rules! in_types {
    ($($type:ty: $($name:ident)*;)*) => {
        $($(let _ = <$type>::$name;)*)*
    };
}

macro_rules! in_structs {
    ($($type:ty: $($field:ident)*;)*) => {
        $(let _ = |value: &$type| { $(let _ = value.$field;)* };)*
    };
}

macro_rules! in_enums {
    ($($type:path: $($variant:ident($($field:ident)*))*;)*) => {
        $({ use $type as Enum; $(let _ = |value| matches!(value, Enum::$variant { $($field: _,)* .. });)* })*
    };
}

fn paths() {
    in_modules! {
        nbd: Command Handshake Header Inquiry MAX_PAYLOAD Message Offer REQUEST_SIZE Step Tls
            Transmission Violation extent;
        nd_base: Access BlockDevice Claim Errno Geometry Holder Link LinkEvent Op Progress Reason
            Refusal Request RequestId Role SECTOR Sectors ServerState SizeError Stamp Transport
            UnitName UnitNameError human_size parse_size;
        nd_boot: Initramfs modules net;
        nd_boot::modules: FOLDER Index;
        nd_boot::net: Config HTTP_PORT Image Mac Machine Mode Site Step dhcp http script start tftp;
        nd_boot::net::dhcp: Answer Arrival CLIENT_PORT Leases LoaderNames PXE_PORT Responder
            SERVER_PORT Subnet;
        nd_boot::net::http: Request parse;
        nd_boot::net::script: INITRAMFS KERNEL SCRIPT boot check_options command_line url wait;
        nd_boot::net::tftp: End Packet ReadRequest Sender;
        nd_client: attach commands console disk export target unit_spec;
        nd_client::attach: AttachArgs DetachArgs PathCommand StatusArgs attach detach path status;
        nd_client::commands: bench list read write;
        nd_client::commands::bench: BenchArgs bench;
        nd_client::commands::list: ListArgs list;
        nd_client::commands::read: ReadArgs read;
        nd_client::commands::write: WriteArgs write;
        nd_client::console: Line log_to_kernel say;
        nd_client::disk: Bearings Disk DiskOptions DiskStatus Fault MAX_REQUEST MAX_REQUESTS engine;
        nd_client::disk::engine: Engine Fault MAX_REQUEST Setup;
        nd_client::export: ExportArgs export;
        nd_client::target: Choice Named Server Target;
        nd_client::unit_spec: AccessArgs UnitSpec;
        nd_control: Defaults KeyChange Listener Reply Request SocketError Status UnitReport
            WireError ask ask_with_file images pools rates status;
        nd_control::images: CloneReport GenerationReport ImageRequest MachineReport Stage now;
        nd_control::pools: GroupReport LegReport LegState PieceReport PoolAction PoolReport
            PoolRequest SpanOverview SpanReport SpanRequest;
        nd_control::rates: ClientRates by_client;
        nd_control::status: Activity Counters OpenUnit PathStatus SessionStatus TransportStatus;
        nd_link: Config NdLink;
        nd_proto: IP_PROTOCOL NOTICE_PORT UDP_PORT WireError classic extended;
        nd_proto::classic: Header Kind client discovery server;
        nd_proto::classic::client: Client MAX_TRANSFER size_answer size_query;
        nd_proto::classic::discovery: answer ask is_offer is_question;
        nd_proto::classic::server: Circumstances Phase Send Transfer Verdict is_current judge refuse
            refuse_old_version tell_size;
        nd_proto::extended: Key MAX_TRANSFER backoff client message packet seal server;
        nd_proto::extended::client: Client;
        nd_proto::extended::message: ListedUnit;
        nd_proto::extended::packet: Ack Body CHANNEL_AT DATA_OVERHEAD Envelope HANDSHAKE_SIZE
            Islands MARK MAX_PACKET MIN_PACKET Packet;
        nd_proto::extended::seal: Knock Offer Proven SEAL_OVERHEAD Seal Terms;
        nd_proto::extended::server: Ask Cookies Session;
        nd_server: Listen Options Server StartError core disks door doors group hold images layout
            local message pooled progress search;
        nd_server::core: Core Errand Key Outcome Records Setup;
        nd_server::disks: Disks Finished Inquiry Ring Task Workers runs_in;
        nd_server::door: Door Event;
        nd_server::doors: classic nbd nd;
        nd_server::doors::classic: frames;
        nd_server::doors::classic::frames: Arrival Segment WayBack;
        nd_server::doors::nbd: TlsSettings;
        nd_server::doors::nd: Sessions;
        nd_server::group: Units;
        nd_server::images: Catalog ImageError Lent Library Loan Opener Want;
        nd_server::layout: Client DiskId Kept Layout Place Unit;
        nd_server::local: LocalDevice LocalUnits Wanted;
        nd_server::message: Grant HandleId Identity OpenRequest Owner Target ToCore ToGroup
            Unsettled;
        nd_server::pooled: Annex Annexes Pooled;
        nd_server::progress: Progress Sighting;
        nd_server::search: Denial DeviceName Found Reserved SearchPath;
        nd_sys: Buffer Mailbox Poller Postbox Region Waker caches crc32c datagram interfaces keyed
            link_layer mailbox passing privilege random_u64 read_if_cached replace_file
            replace_private_file trim_heap wait_readable;
        nd_sys::caches: drop_buffers flush_public_units forget_contents;
        nd_sys::datagram: Datagram Inbox Outbox Outlet Route Sharing Socket;
        nd_sys::interfaces: Attachment NoSuchInterface attachments broadcast_routes interface_index
            is_directly_attached own_addresses;
        nd_sys::keyed: Key Table;
        nd_sys::link_layer: FrameSocket Station;
        nd_sys::passing: receive_with_file send_with_file;
        nd_sys::privilege: Capability has keep_only;
        nvmf: BLOCK COMMAND_SIZE COMPLETION_SIZE Command Connect Controller DISCOVERY_NQN Direction
            Fabric Identity Listener Lookup MAX_TRANSFER NAMESPACES Namespace Outcome PORT
            QUEUE_DEPTH Status Subsystem Usage Verdict io rdma tcp uuid_nqn;
        nvmf::io: Work check_opcode interpret;
        nvmf::rdma: Keyed Rejection acceptance parse_request;
        nvmf::tcp: DIGEST_SIZE Framing Header IN_CAPSULE Parsed Pdu Violation data_length digest;
        partition_table: Client ClientName CloneLine CloneUnit Command Device Disk Extent Findings
            Footprint History Lifetime Mac Machine Mount Offset Origin Recipient Resolved Script
            Size Standing Subnet Table TableFile TableFileError Template TextError ThisMachine
            Tracer Unit User ceph_image decode logical_block_size parse_server printable quote
            read_text resolve;
        pool: Caller Command Context Description Dialer Failover Kind MAX_FRONTS MAX_LEGS Outcome
            PoolLink Round Scheme Slot Take identity_of mirror span words;
        pool::mirror: CHUNK DIGESTS_SIZE Digest Duty Epoch Header Leg LegSetup LegStore Mirror
            Obstacle RECORD_SIZE Record Seat Sighting UNREADABLE View Watches digests obstacle;
        pool::span: Ask Exchange Extent GRANULE Group GroupPlace GroupStore Holder MAX_PIECES
            MAX_SERVERS Operation PartStore Piece Reply Route Span SpanMap Spanned Survey
            UnitRecord;
        pool::words: Reader Writer;
        rnbd: ClientLink DeviceId DevicePath LinkConfig Message OpenReply session_info_reply;
        rtrs: Client ClientConfig ClientEvent ClientPathStatus DEFAULT_PORT Direction Error Incoming
            Lane Listener MAX_MESSAGE Message PathCounters PathId Payload Policy RequestKey Route
            ServerConfig ServerEvent ServerGroup ServerPathStatus SessionId Standing verbs wire;
        rtrs::verbs: Adapter CmEvent CmId Completion CompletionQueue Depths Domain EventChannel
            PrivateData QueuePair Registration Remote Span Work;
        rtrs::wire: DEFAULT_PORT Descriptor Direction HEADER_ROOM Header Hello INFO_REQUEST_SIZE
            Immediate KEY_MESSAGE_SIZE MAX_HEADER MAX_MESSAGE MAX_PATHS Message Terms Uuid
            emit_info_request emit_info_response info_response_size is_session_name
            parse_info_request parse_info_response parse_key_message;
        store: CloneError CloneStore Completion Direct FileStore Inode Run Slice Store ceph;
        store::ceph: CephStore Volume probe;
    }
}

fn methods_constants_and_variants<E: pool::span::Exchange, S: pool::Scheme>() {
    in_types! {
        dyn nd_base::BlockDevice: geometry submit poll wait;
        dyn nd_base::Link: transport connect abort open submit has_room poll transmit silent_since
            prepare_to_sleep fd;
        dyn nd_boot::net::Image: size read_at;
        dyn nd_boot::net::Site: machine_with machine_at reserves covers_part_of image_for reached;
        dyn nd_sys::datagram::Outlet: send;
        dyn nvmf::Subsystem: ids namespace usage listener;
        dyn partition_table::Machine: device addresses ethers mounts;
        dyn pool::Dialer: dial carries_data;
        dyn pool::Scheme: members poll advance geometry submit forget_requests deadline close;
        dyn pool::span::Exchange: save groups_on ask;
        dyn store::Store: size perform direct is_asynchronous begin takes_commands run_at
            forget_cache for_writer;
        nbd::Handshake: new offering step output sent export;
        nbd::Header: as_bytes;
        nbd::Inquiry: Cache;
        nbd::Message: Inquiry Command Disconnect;
        nbd::Step: Send Receive List Describe Open StartTls Transmit Close;
        nbd::Tls: Off Optional Required;
        nbd::Transmission: new flags parse success before_data before_extents can_fail_after_data
            failure;
        nbd::Violation: ClientFlags OptionMagic OptionTooLong TooManyOptions PlainTextAfterTls
            RequestMagic;
        nd_base::Access: ReadOnly ReadWrite Migration writes;
        nd_base::LinkEvent: Connected Opened Revoked State;
        nd_base::Op: Read Write Flush Discard Zero changes_data carries_data;
        nd_base::Refusal: NoSuchUnit ReadOnly Busy VersionChanged Superseded Offline TooMany Invalid
            NeedsKey Pooled errno from_errno REVOKED;
        nd_base::Request: FLUSH COMMANDS is_command new end overlaps;
        nd_base::RequestId: COUNT;
        nd_base::Role: Plain Pooled Part Peer Desk to_numbers from_numbers;
        nd_base::Sectors: within bytes;
        nd_base::SizeError: Malformed TooLarge;
        nd_base::Stamp: holds_under;
        nd_base::Transport: Rdma Udp Ip Classic Nbd NvmeTcp NvmeRdma;
        nd_base::UnitName: MAX_NUMBER ROOT SWAP BOOT private public from_minor minor number
            is_public;
        nd_boot::Initramfs: new write;
        nd_boot::modules::Index: read has resolve;
        nd_boot::net::Mode: Proxy Serve;
        nd_boot::net::Step: Dhcp Loader Kernel;
        nd_boot::net::dhcp::Leases: in_folder new owner held_by set;
        nd_boot::net::dhcp::Responder: answer;
        nd_boot::net::dhcp::Subnet: network prefix contains with_host;
        nd_boot::net::tftp::End: Delivered Aborted TimedOut;
        nd_boot::net::tftp::Packet: Read Write Ack Error parse;
        nd_boot::net::tftp::Sender: new deadline receive;
        nd_client::attach::PathCommand: Add Remove;
        nd_client::console::Line: new as_str;
        nd_client::disk::Disk: open fault status;
        nd_client::disk::DiskOptions: roomy;
        nd_client::disk::Fault: Refused TimedOut;
        nd_client::disk::engine::Engine: new resume stamp geometry fault transport server_state
            submit is_waiting poll prepare_to_sleep fds;
        nd_client::target::Choice: Auto Rdma Udp Ip Classic carries_data_on uses;
        nd_client::target::Server: address;
        nd_client::target::Target: locate;
        nd_client::unit_spec::UnitSpec: check locate;
        nd_control::Defaults: for_this_user control_to_ask for_root;
        nd_control::KeyChange: Make Replace Remove;
        nd_control::Listener: make_way bind share_with;
        nd_control::Reply: Table Said Status Pools Spans;
        nd_control::Request: Reload Flush Dump Status Images Pool Span;
        nd_control::SocketError: NoServer Forbidden InUse NotASocket PathTooLong CannotListen
            NoAnswer;
        nd_control::WireError: Io Closed TooLong Protocol Malformed;
        nd_control::images::Stage: Dhcp Loader Kernel Root name;
        nd_control::pools::LegState: Created Normal Failed Reconnecting Removing;
        nd_control::pools::PoolAction: Status Flush Verify Force Replace;
        nd_control::pools::SpanRequest: AddServer RemoveServer Show;
        nd_control::rates::ClientRates: HEADINGS cells;
        nd_control::status::Counters: requests;
        nd_control::status::SessionStatus: new;
        nd_link::NdLink: new;
        nd_proto::WireError: Short NotExtended Checksum Version Kind Field;
        nd_proto::classic::Header: SIZE SIZE_QUERY parse emit;
        nd_proto::classic::Kind: Read Write Error;
        nd_proto::classic::client::Client: new connect abort open has_met_server submit deliver
            receive emit silent_since deadline;
        nd_proto::classic::server::Phase: Ready Finished;
        nd_proto::classic::server::Transfer: new first phase expires_at owns request on_packet
            on_done;
        nd_proto::classic::server::Verdict: Silence Refuse TellSize Transfer;
        nd_proto::extended::Key: new reveal;
        nd_proto::extended::client::Client: new require channel set_max_packet connect abort
            is_connected open list take_listing submit has_room receive deliver emit deadline
            silent_since;
        nd_proto::extended::packet::Body: Hello Reset Sealed;
        nd_proto::extended::packet::Envelope: answer;
        nd_proto::extended::packet::Islands: MAX after;
        nd_proto::extended::packet::Packet: parse emit;
        nd_proto::extended::seal::Knock: new packet check into_seal;
        nd_proto::extended::seal::Proven: check answer;
        nd_proto::extended::seal::Seal: close open;
        nd_proto::extended::server::Ask: List;
        nd_proto::extended::server::Cookies: new issue is_valid;
        nd_proto::extended::server::Session: new envelope receive peek take backlog done opened
            listing announce revoke emit deadline is_silent has_expired round_trip resent_packets;
        nd_sys::Buffer: of_file size as_mut_ptr bytes bytes_mut release copy_out;
        nd_sys::Mailbox<u8>: drain;
        nd_sys::Poller: new ready;
        nd_sys::Postbox<u8>: post;
        nd_sys::Region: with_buffers as_mut_ptr size;
        nd_sys::Waker: new wake clear;
        nd_sys::datagram::Inbox: new receive;
        nd_sys::datagram::Outbox: new flush;
        nd_sys::datagram::Route: to;
        nd_sys::datagram::Sharing: Alone ByPeer Broadcasts;
        nd_sys::datagram::Socket: udp raw bind_to_interface port keep_share keep_marked max_payload;
        nd_sys::interfaces::Attachment: contains;
        nd_sys::keyed::Table<u8>: new next_key insert get get_mut remove iter iter_mut count;
        nd_sys::link_layer::FrameSocket: open keep_ip_protocol receive send;
        nd_sys::link_layer::Station: interface mac;
        nd_sys::privilege::Capability: Chown NetBindService NetAdmin NetRaw IpcLock SysAdmin;
        nvmf::Command: opcode id namespace direction;
        nvmf::Connect: BAD_QUEUE BAD_CONTROLLER BAD_SUBSYSTEM is_one parse controller_id;
        nvmf::Controller: new is_enabled takes_io_queue caches_writes finish_shutdown note_change
            take_event answer;
        nvmf::Direction: FromHost ToHost;
        nvmf::Fabric: Tcp Rdma io_queues;
        nvmf::Identity: is_discovery;
        nvmf::Lookup: Inactive Pending Active;
        nvmf::Outcome: success completion;
        nvmf::Status: SUCCESS INVALID_OPCODE INVALID_FIELD ABORTED INVALID_NAMESPACE SEQUENCE_ERROR
            SGL_LENGTH SGL_TYPE WRITE_PROTECTED TRANSIENT_TRANSPORT_ERROR OUT_OF_RANGE
            CAPACITY_EXCEEDED NAMESPACE_NOT_READY TOO_MANY_EVENT_REQUESTS INVALID_LOG_PAGE
            NOT_SAVEABLE INCOMPATIBLE_FORMAT CONTROLLER_BUSY INVALID_PARAMETERS INVALID_HOST
            WRITE_FAULT READ_ERROR of_failure;
        nvmf::Verdict: Done Wait Hold Reset Shutdown;
        nvmf::io::Work: Request Discard changes_data;
        nvmf::rdma::Keyed: of;
        nvmf::rdma::Rejection: Length Format QueueSize NoResources ReadDepth emit;
        nvmf::tcp::Framing: digests_data parse welcome response ready before_data;
        nvmf::tcp::Header: as_bytes;
        nvmf::tcp::Parsed: Needs Pdu;
        nvmf::tcp::Pdu: Greeting Terminate;
        nvmf::tcp::Violation: Header Sequence HeaderDigest OutOfRange TooLong Unsupported farewell;
        partition_table::ClientName: Address Host Mac;
        partition_table::CloneLine: units;
        partition_table::CloneUnit: title;
        partition_table::Command: User Clone Version Son Soff Clear ForClient parse;
        partition_table::Device: of_ceph;
        partition_table::Disk: Missing;
        partition_table::Extent: end;
        partition_table::Findings: error warn has_errors errors warnings;
        partition_table::Footprint: meets;
        partition_table::History: places after_serving with_places_of check_moves;
        partition_table::Lifetime: Keep Reset;
        partition_table::Offset: At Follow Auto;
        partition_table::Recipient: Client Subnet;
        partition_table::Resolved: clients find_client refuse_outages_since;
        partition_table::Script: parse single commands;
        partition_table::Size: Exactly Whole;
        partition_table::Standing: New Starting Accepted;
        partition_table::Subnet: around network prefix contains meets;
        partition_table::Table: empty apply;
        partition_table::TableFile: read;
        partition_table::TextError: Io TooLong Binary;
        partition_table::Tracer: trace;
        partition_table::Unit: place fail;
        partition_table::User: title;
        pool::Caller: new to connect is_connected refusal start round call;
        pool::Command: Describe Inspect Lease Sync Promise Store Take Groups Ask Answer LONGEST
            request parse;
        pool::Context: new;
        pool::Description: servers emit parse;
        pool::Failover: new;
        pool::Kind: Mirror Fronted Span Group;
        pool::Outcome: AllSucceeded SomeFailed AllFailed;
        pool::PoolLink<S>: close turn closing_within;
        pool::Round: slots reply outcome;
        pool::Slot: Untouched Awaited Done Error;
        pool::Take: parse;
        pool::mirror::Duty: GoAlone Attend;
        pool::mirror::Header: is_blank lists suits;
        pool::mirror::Leg: open FILE_SIZE header has_recent_regions idle_since go_alone force reset;
        pool::mirror::Mirror: new is_healing is_at_rest;
        pool::mirror::Obstacle: NoAnswer Needs NotMade NoCopy TablesDiffer TwoPools;
        pool::mirror::Record: emit is_of_later_release read;
        pool::mirror::View: seats current is_current has_same_current window_size region_size;
        pool::mirror::Watches: MOST_LEGS EVIDENCE forget on_answer on_refused sight vouch_for duty;
        pool::span::Ask: parse to_bytes;
        pool::span::Group: open record_of answer;
        pool::span::GroupStore: new;
        pool::span::Holder<E>: new map survey settle grow remove confirms;
        pool::span::Operation: Attributes Usage CreateRecord WriteRecord;
        pool::span::PartStore: open;
        pool::span::Reply: Done Record Refused parse;
        pool::span::Route: emit parse;
        pool::span::Span: new;
        pool::span::SpanMap: parse route has_debts;
        pool::span::Spanned: granules;
        pool::words::Reader: new word flag address;
        pool::words::Writer: new address;
        rnbd::ClientLink: new session;
        rnbd::DevicePath: parse errno_for;
        rnbd::LinkConfig: new;
        rnbd::Message: Close Io parse;
        rnbd::OpenReply: SIZE parse emit;
        rtrs::Client: new add_path add_path_as remove_path policy set_policy paths start stop
            max_io_size has_room submit transmit poll silent_since prepare_to_sleep;
        rtrs::ClientEvent: Up Down;
        rtrs::Direction: Read Write;
        rtrs::Error: NoLibrary NoAdapter NoAccess AddressInUse NotLocal NoRoute NoListener Refused
            Unreachable Disconnected Silent AdapterGone Replaced Transfer Protocol Invalid
            is_unavailable;
        rtrs::Lane: Control Data;
        rtrs::Listener: port;
        rtrs::Payload: Read Write;
        rtrs::Policy: RoundRobin MinInflight MinLatency;
        rtrs::ServerEvent: Request;
        rtrs::ServerGroup: poll next_event answer transmit paths peers prepare_to_sleep;
        rtrs::Standing: Proven Candidate Unproven;
        rtrs::verbs::Adapter: is_removed release_removed;
        rtrs::verbs::CmEvent: AddressResolved RouteResolved Request Established Rejected Ended;
        rtrs::verbs::CmId: listen resolve resolve_route migrate port token adapter addresses connect
            accept accept_with_reads reject;
        rtrs::verbs::Completion: Sent Failed;
        rtrs::verbs::CompletionQueue: new has_room_for is_unused fetch pop arm clear_wake;
        rtrs::verbs::Depths: completions;
        rtrs::verbs::Domain: new;
        rtrs::verbs::EventChannel: new next_event;
        rtrs::verbs::PrivateData: bytes;
        rtrs::verbs::QueuePair: new receive push push_watched has_backlog sent transmit;
        rtrs::verbs::Registration: local shared span span_of remote copy_out;
        rtrs::verbs::Remote: plus;
        rtrs::verbs::Work: Send Invalidate SendAndInvalidate Read Write WriteWithImmediate
            Immediate;
        rtrs::wire::Header: parse emit;
        rtrs::wire::Hello: parse emit;
        rtrs::wire::Immediate: Heartbeat HeartbeatAck parse emit;
        rtrs::wire::Terms: parse emit rejection are_usable chunk_size;
        store::CloneError: Damaged LaterFormat WrongBase Truncated Disk;
        store::CloneStore: blank open;
        store::FileStore: open of file;
        store::Slice: new;
        store::ceph::CephStore: new take is_taken;
        store::ceph::Volume: open id has_lock_feature announce fronts;
    }
}

fn fields<E: pool::span::Exchange, S: pool::Scheme>() {
    in_structs! {
        nbd::Command: cookie request;
        nbd::Offer: tls inquiries;
        nd_base::Claim: holder attempt lineage resume stamp role;
        nd_base::Geometry: size block_size read_only max_transfer max_discard max_zero;
        nd_base::Holder: boot scope;
        nd_base::Request: op offset length fua preflush keep_allocated;
        nd_base::ServerState: server_id stamp public_flushes serving udp_port rdma_port
            rdma_address;
        nd_base::Stamp: version era;
        nd_boot::Initramfs: modules init client rdma minimal extra_modules compress key;
        nd_boot::net::Config: mode interfaces state_dir range router dns lease_time http_port
            nd_port loaders kernel_options;
        nd_boot::net::Machine: addresses host_name machine_id;
        nd_boot::net::dhcp::Answer: bytes from to;
        nd_boot::net::dhcp::Arrival: port source local subnets mtu now;
        nd_boot::net::dhcp::LoaderNames: bios uefi;
        nd_boot::net::dhcp::Subnet: address netmask;
        nd_boot::net::http::Request: path is_head;
        nd_boot::net::tftp::ReadRequest: name is_octet block_bytes window timeout_seconds
            wants_size;
        nd_client::disk::DiskOptions: access write_buffer window spare_window rdma_queue_depth
            rdma_io_size rdma_write_buffer say;
        nd_client::disk::DiskStatus: server transport state;
        nd_client::disk::engine::Setup: unit server state holder uptime timeout missing
            waiting_disks say seed;
        nd_client::target::Named: address port rdma_port;
        nd_client::target::Target: servers paths path_policy interface transport timeout key secret;
        nd_client::unit_spec::UnitSpec: unit device;
        nd_control::Defaults: config table state_dir control;
        nd_control::Status: version serving units era pid table_file differs_from_file generations
            clones machines keyed pools spans activity;
        nd_control::UnitReport: client unit device offset size local offline device_size;
        nd_control::images::CloneReport: client unit base generation mode bytes used_bytes is_open;
        nd_control::images::GenerationReport: unit generation is_current bytes published_at source
            file users;
        nd_control::images::MachineReport: client address mac stage reached_at is_stuck;
        nd_control::pools::GroupReport: server group size free;
        nd_control::pools::LegReport: server state left was_asked error;
        nd_control::pools::PieceReport: offset size server group is_confirmed;
        nd_control::pools::PoolReport: client unit size legs waiting differences;
        nd_control::pools::PoolRequest: action unit;
        nd_control::pools::SpanOverview: units groups problems;
        nd_control::pools::SpanReport: client unit size route_queries pieces;
        nd_control::rates::ClientRates: transports version units read_bytes written_bytes requests
            latency_us resent_packets stage is_stuck;
        nd_control::status::Activity: threads io_uring transports open_units sessions;
        nd_control::status::Counters: reads read_bytes writes written_bytes fua_writes flushes
            discards zeroes errors disk_us;
        nd_control::status::OpenUnit: client unit access version transport counters;
        nd_control::status::PathStatus: local peer reads read_bytes writes written_bytes failovers;
        nd_control::status::SessionStatus: transport address client name resent_packets is_silent
            round_trip_us is_keyed paths;
        nd_control::status::TransportStatus: address resent_packets counters;
        nd_link::Config: transport unit access addresses state key buffer_size;
        nd_link::NdLink: client;
        nd_proto::classic::Header: kind wait done minor error version seq blkno bcount resid caddr
            ccount;
        nd_proto::classic::server::Circumstances: is_serving version is_listed is_directed size;
        nd_proto::extended::message::ListedUnit: unit size;
        nd_proto::extended::packet::Ack: received seen window;
        nd_proto::extended::packet::Envelope: from_server channel session;
        nd_proto::extended::packet::Packet: envelope body;
        nd_proto::extended::seal::Offer: envelope cookie max_packet;
        nd_proto::extended::seal::Terms: session max_packet state;
        nd_sys::datagram::Datagram: route arrived_on is_broadcast bytes;
        nd_sys::datagram::Route: peer local interface;
        nd_sys::interfaces::Attachment: interface mac address netmask is_loopback;
        nvmf::Connect: queue size keep_alive controller host_id subsystem host;
        nvmf::Controller: identity keep_alive;
        nvmf::Identity: id subsystem serial fabric;
        nvmf::Listener: fabric address subsystem;
        nvmf::Namespace: size is_read_only identifier;
        nvmf::Outcome: status result;
        nvmf::Usage: reads read_bytes writes written_bytes errors;
        nvmf::rdma::Keyed: address length key invalidates;
        partition_table::Client: name addresses macs unresolved max_packets host_nqn;
        partition_table::CloneLine: recipient unit base lifetime swap sync;
        partition_table::CloneUnit: recipient client unit template sync origin is_new;
        partition_table::Device: disk start size;
        partition_table::Extent: offset size;
        partition_table::Mount: device usage node;
        partition_table::Origin: source line;
        partition_table::Resolved: units clones settled;
        partition_table::Table: version serving;
        partition_table::TableFile: name folder text;
        partition_table::Unit: user origin client device extent offline;
        partition_table::User: client unit device path offset size local max_packets sync mirror
            is_group;
        pool::Description: kind identity size servers;
        pool::PoolLink<S>: scheme;
        pool::Take: writer resume;
        pool::mirror::Epoch: term step;
        pool::mirror::Header: sequence leg fingerprint is_replacement promised is_attached view left
            capacity listed;
        pool::mirror::LegSetup: identity listed data;
        pool::mirror::Record: header;
        pool::mirror::Seat: address leg is_current;
        pool::mirror::Sighting: leg pool epoch capacity;
        pool::mirror::View: pool epoch writer size chunk seats;
        pool::span::Ask: group operation;
        pool::span::Extent: at start length;
        pool::span::GroupPlace: server unit;
        pool::span::Holder<E>: exchange;
        pool::span::Piece: group at length;
        pool::span::Route: unit first end server;
        pool::span::SpanMap: servers groups units;
        pool::span::Spanned: record pieces;
        pool::span::Survey: groups problems;
        pool::span::UnitRecord: id client addresses unit;
        rnbd::DevicePath: unit claim;
        rnbd::LinkConfig: routes policy unit access plain_name queue_depth max_io_size;
        rnbd::OpenReply: device geometry;
        rtrs::ClientConfig: name queue_depth max_io_size policy;
        rtrs::ClientPathStatus: id route standing connected leaving connects in_flight latency
            last_error counters;
        rtrs::Incoming: key direction length message buffer;
        rtrs::PathCounters: reads read_bytes writes written_bytes failovers;
        rtrs::RequestKey: session;
        rtrs::Route: source server;
        rtrs::ServerConfig: queue_depth max_io_size max_sessions_per_address max_sessions;
        rtrs::ServerPathStatus: session local peer connections counters;
        rtrs::verbs::Adapter: max_completions max_work_requests max_reads;
        rtrs::verbs::CompletionQueue: adapter;
        rtrs::verbs::Depths: receives backlog;
        rtrs::verbs::Domain: adapter;
        rtrs::verbs::PrivateData: reads_allowed;
        rtrs::verbs::QueuePair: id;
        rtrs::verbs::Registration: domain;
        rtrs::verbs::Remote: address key;
        rtrs::wire::Descriptor: start length;
        rtrs::wire::Header: direction message_length reply_to invalidate;
        rtrs::wire::Hello: cid connections attempt path session may_create;
        rtrs::wire::Terms: queue_depth max_io_size max_header_size new_keys;
        store::Direct: fd offset inode;
        store::Run: length is_hole;
    }
    in_enums! {
        nbd::Inquiry: Extents(just_one);
        nbd::Message: Refused(skip reply);
        nd_base::LinkEvent: Down(reason) Data(id at bytes) Done(id result);
        nd_base::Progress: Data(tag at bytes) Done(tag result);
        nd_client::attach::PathCommand: Policy(unit policy);
        nd_control::Reply: Done(warnings) Refused(errors warnings);
        nd_control::Request: Command(words folder) Script(text folder) Key(client change given);
        nd_control::images::ImageRequest: Publish(unit file) Rollback(unit to) RemoveGeneration(unit
            generation force) Reset(client unit) Promote(client unit) RemoveClone(client unit);
        nd_control::pools::SpanRequest: Create(client unit size) Grow(client unit size)
            Remove(client unit force);
        nd_proto::classic::server::Phase: AwaitsClient(since);
        nd_proto::extended::packet::Body: Welcome(cookie listed state) Connect(cookie max_packet)
            Accept(session max_packet) Data(ack ack_now number offset payload) Ack(ack islands)
            Probe(size) ProbeAck(size) PublicFlush(state) KeyedConnect(cookie max_packet proof)
            KeyedAccept(proof);
        nd_proto::extended::server::Ask: Open(unit access claim) Io(id request);
        nvmf::tcp::Pdu: Command(command carried) Data(command tag offset length);
        partition_table::Command: Ether(client mac max_packets) Alias(client others) HostNqn(client
            nqn);
        partition_table::Disk: File(filesystem inode) Block(number) Ceph(id);
        partition_table::Template: Clone(base lifetime) Swap(size);
        pool::Command: Digest(window) Route(granule is_stale) Ping(port wants_leases);
        pool::span::Operation: ReadRecord(unit) FreeRecord(unit) Allocate(unit at length) Free(unit
            from);
        pool::span::Reply: Attributes(id size) Usage(free used units);
        rnbd::Message: SessionInfo(version) Open(access name);
        rtrs::ClientEvent: Answer(tag result);
        rtrs::Error: Memlock(bytes limit) Call(call errno);
        rtrs::ServerEvent: Opened(session uuid name peer) Closed(session reason) PathFailed(peer
            error);
        rtrs::verbs::Completion: Finished(slot) Received(slot length immediate);
        rtrs::wire::Immediate: Request(chunk offset) Answer(chunk result invalidated);
    }
    let _ = nd_base::RequestId;
    let _ = nd_base::Sectors;
    let _ = nd_proto::extended::packet::Islands;
    let _ = nd_sys::keyed::Key;
    let _ = nvmf::Command;
    let _ = nvmf::Status;
    let _ = partition_table::Mac;
    let _ = rnbd::DeviceId;
}

/// A generic method can be named only with types for its parameters. One that becomes generic moves to here.
#[allow(clippy::type_complexity)]
fn generic_methods<E: pool::span::Exchange, S: pool::Scheme>() {
    let _: fn(_, Vec<UnitName>) -> _ = nbd::Handshake::list;
    let _: fn(_, Vec<&'static str>) -> _ = nd_boot::modules::Index::plan;
    let _: fn(nd_boot::net::Config, _, _, _) -> _ = nd_boot::net::dhcp::Responder::new;
    let _: fn(_, _, _, fn(&[u8])) -> _ = nd_boot::net::tftp::Sender::poll;
    let _: fn(_, fn(_, _) -> _) -> _ = nd_control::Listener::serve;
    let _: fn(String) -> _ = nd_control::Reply::refused;
    let _: fn(_, _, _, fn([&mut [u8]; 2]) -> bool) -> _ =
        nd_proto::extended::server::Session::answer_at_once;
    let _: fn(_, File, _) -> _ = nd_sys::Poller::add;
    let _: fn(_, File, _, _, _) -> _ = nd_sys::Poller::set_interest;
    let _: fn(_, fn(&u8) -> bool) -> _ = nd_sys::keyed::Table::find;
    let _: fn(_, _, fn(&pool::Caller) -> bool) -> _ = pool::Caller::run;
    let _: fn(_, _, Vec<SocketAddr>) -> _ = pool::Description::new;
    let _: fn(_, fn(&mut pool::Context) -> S) -> _ = pool::PoolLink::new;
    let _: fn(_, _, _, fn() -> Instant) -> _ = pool::mirror::Leg::load;
    let _: fn(_, _, _, std::iter::Empty<_>, _, _) -> _ = pool::mirror::Watches::on_ping;
    let _: fn(_, fn(&mut pool::span::SpanMap)) -> _ = pool::span::Holder::<E>::change;
    let _: fn(_, u64) -> _ = pool::words::Writer::word;
    let _: fn(_, fn(&[u8])) = rnbd::Message::emit;
    let _: fn(_, _, _, fn(IpAddr) -> bool) -> _ = rtrs::Listener::bind;
}
