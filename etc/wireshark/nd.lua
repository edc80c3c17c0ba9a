-- A Wireshark dissector for nd: Sun's classic form and the extended form, on IP protocol 77 and on UDP.
--
--     tshark -X lua_script:nd.lua -r capture.pcap      or copy it to ~/.local/lib/wireshark/plugins/
--
-- Segmentation offload joins UDP packets before a capture on either end sees them. Such batches are cut apart again.

local nd = Proto("nd", "Network Disk (classic)")
local ndx = Proto("ndx", "Network Disk (extended)")
local tcp_stream, tcp_seq = Field.new("tcp.stream"), Field.new("tcp.seq")

-- Makes a protocol's fields from rows of name, type, label and the type's further arguments.
local function declare(protocol, prefix, rows)
    local fields = {}
    for _, row in ipairs(rows) do
        fields[row[1]] = ProtoField[row[2]](prefix .. "." .. row[1], row[3], row[4], row[5], row[6])
    end
    protocol.fields = fields
    return fields
end

local short = ProtoExpert.new("nd.short", "Packet is too short", expert.group.MALFORMED, expert.severity.ERROR)
local damaged = ProtoExpert.new("ndx.damaged", "Wrong checksum", expert.group.CHECKSUM, expert.severity.ERROR)
nd.experts = { short }
ndx.experts = { damaged }

local function unit_name(minor)
    return ({ "nd", "ndp", "ndl", "ndl" })[math.floor(minor / 64) + 1] .. minor % 64
end

-- The classic form -----------------------------------------------------------------------------------------------

local OPS = { "Read", "Write", "Error" }
local SIZE_QUERY = 0x10000000
local HEADER = 28

local classic = declare(nd, "nd", {
    { "op", "uint8", "Operation", base.DEC, OPS, 0x07 },
    { "wait", "bool", "Wait", 8, nil, 0x08 },
    { "done", "bool", "Done (from the server)", 8, nil, 0x10 },
    { "unit", "string", "Unit" },
    { "error", "uint8", "Error" },
    { "version", "uint8", "Version", base.DEC, nil, 0x0f },
    { "seq", "uint32", "Sequence number" },
    { "blkno", "int32", "First block" },
    { "bcount", "uint32", "Bytes in the request" },
    { "resid", "uint32", "Bytes not transferred" },
    { "caddr", "uint32", "Offset in the request" },
    { "ccount", "uint32", "Bytes in this packet" },
    { "size", "uint32", "Unit size in blocks" },
    { "data", "bytes", "Data" },
})

local function dissect_classic(tvb, tree)
    local item = tree:add(nd, tvb())
    if tvb:len() < HEADER then
        item:add_proto_expert_info(short)
        return "Too short"
    end
    local unit, value = unit_name(tvb(1, 1):uint()), {}
    for _, name in ipairs({ "op", "wait", "done" }) do
        item:add(classic[name], tvb(0, 1))
    end
    item:add(classic.unit, tvb(1, 1), unit)
    item:add(classic.error, tvb(2, 1))
    item:add(classic.version, tvb(3, 1))
    for index, name in ipairs({ "seq", "blkno", "bcount", "resid", "caddr", "ccount" }) do
        item:add(classic[name], tvb(4 * index, 4))
        value[name] = tvb(4 * index, 4):uint()
    end

    local op, is_reply, errno = tvb(0, 1):bitfield(5, 3), tvb(0, 1):bitfield(3, 1) == 1, tvb(2, 1):uint()
    local data = math.min(value.ccount, tvb:len() - HEADER)
    local summary
    if op == 1 and value.blkno == SIZE_QUERY then
        summary = "Size query " .. unit
        if is_reply and data >= 4 then
            item:add(classic.size, tvb(HEADER, 4))
            summary = string.format("Size of %s is %d blocks", unit, tvb(HEADER, 4):uint())
        end
        local mark = ({ ["nd+?"] = ", asks for extended nd", ["nd+!"] = ", offers extended nd" })[tvb(16, 4):string()]
        summary = summary .. (mark or "")
    else
        local name = is_reply and ({ "Read data", "Write ack" })[op] or OPS[op] or "Unknown"
        summary = string.format("%s %s block %d, at %d of %d", name, unit, tvb(8, 4):int(), value.caddr, value.bcount)
        -- An acknowledgement repeats ccount but has no data, though its frame may be padded.
        if data > 0 and op == (is_reply and 1 or 2) then
            item:add(classic.data, tvb(HEADER, data))
        end
    end
    return summary .. (errno ~= 0 and ", errno " .. errno or "") .. (tvb(0, 1):bitfield(4, 1) == 1 and " [WAIT]" or "")
end

-- The extended form ----------------------------------------------------------------------------------------------

local MARK = 0xf7
local KINDS = { "Hello", "Welcome", "Connect", "Accept", "Data", "Ack", "Probe", "Probe ack", "Reset", "Public flush",
    "Keyed connect", "Keyed accept", "Sealed" }
local MESSAGES = {
    "Read", "Write", "Flush", "Discard", "Zero", [16] = "Open", [17] = "List", [18] = "Hello", [19] = "Ping", [20] = "Close",
    [128] = "Done", [129] = "Opened", [130] = "Listing", [131] = "State", [132] = "Revoked",
    [133] = "Welcome", [134] = "Heartbeat",
}
local MESSAGE_HEADER = 24

local extended = declare(ndx, "ndx", {
    { "protocol", "uint8", "Protocol version" },
    { "kind", "uint8", "Kind", base.DEC, KINDS },
    { "from_server", "bool", "From the server", 8, nil, 0x01 },
    { "ack_now", "bool", "Acknowledge now", 8, nil, 0x02 },
    { "channel", "uint32", "Channel", base.HEX },
    { "session", "uint64", "Session", base.HEX },
    { "cookie", "uint64", "Cookie", base.HEX },
    { "listed", "bool", "The table lists the client" },
    { "new_session", "uint64", "New session", base.HEX },
    { "max_packet", "uint16", "Largest packet" },
    { "received", "uint64", "Bytes received in order" },
    { "seen", "uint64", "Highest packet seen" },
    { "window", "uint32", "Room" },
    { "run_start", "uint32", "Run beyond a gap, start" },
    { "run_end", "uint32", "Run beyond a gap, end" },
    { "number", "uint64", "Packet number" },
    { "offset", "uint64", "Stream offset" },
    { "payload", "bytes", "Payload" },
    { "probe_size", "uint16", "Probe size" },
    { "server_id", "uint64", "Server", base.HEX },
    { "version", "uint32", "Table version" },
    { "era", "uint32", "Changes of version" },
    { "public_flushes", "uint64", "Public flushes" },
    { "udp_port", "uint16", "UDP port" },
    { "rdma_port", "uint16", "RDMA port" },
    { "serving", "bool", "Serving" },
    { "rdma_address", "ipv6", "RDMA address" },
    { "checksum", "uint32", "CRC32C", base.HEX },
    { "checksum_ok", "bool", "Checksum is right" },
    { "message", "uint8", "Message", base.DEC, MESSAGES },
    { "fua", "bool", "FUA", 8, nil, 0x01 },
    { "preflush", "bool", "Flush first", 8, nil, 0x02 },
    { "keep_allocated", "bool", "Keep allocated", 8, nil, 0x04 },
    { "id", "uint16", "Request id" },
    { "payload_length", "uint32", "Payload length" },
    { "unit_offset", "uint64", "Offset in the unit, or in an answer its count of flushes" },
    { "length", "uint32", "Length" },
    { "errno", "uint32", "Errno" },
    { "unit", "string", "Unit" },
})

-- Layouts are fields with their sizes in bytes.
local STATE = "server_id:8 version:4 era:4 public_flushes:8 udp_port:2 rdma_port:2 serving:1 rdma_address:16"
local ACK = "received:8 seen:8 window:4"
local BODIES = {
    [2] = "cookie:8 listed:1 " .. STATE,
    [3] = "cookie:8 max_packet:2",
    [4] = "new_session:8 max_packet:2",
    [5] = ACK .. " number:8 offset:8",
    [6] = ACK,
    [8] = "probe_size:2",
    [10] = STATE,
}

-- Adds the fields of `layout` that lie within `range`, and returns how many bytes they take.
local function add_fields(item, range, layout)
    local at = 0
    for name, size in layout:gmatch("([%w_]+):(%d+)") do
        size = tonumber(size)
        if at + size <= range:len() then
            item:add(extended[name], range:range(at, size))
        end
        at = at + size
    end
    return at
end

-- Wireshark's `bit` gives signed results under some versions of Lua and unsigned under others.
local CRC_STEPS = {}
for byte = 0, 255 do
    local crc = byte
    for _ = 1, 8 do
        crc = bit.bxor(bit.rshift(crc, 1), bit.band(crc, 1) == 1 and 0x82f63b78 or 0)
    end
    CRC_STEPS[byte] = crc
end

-- Makes a test of whether so many bytes of `range` end in their checksum. It sums each byte once, so sizes must not fall.
local function checksum_test(range)
    local bytes, crc, summed = range:raw(), 0xffffffff, 0
    return function(size)
        for at = summed + 1, size - 4 do
            crc = bit.bxor(bit.rshift(crc, 8), CRC_STEPS[bit.band(bit.bxor(crc, bytes:byte(at)), 0xff)])
        end
        summed = size - 4
        return bit.bnot(crc) % 2 ^ 32 == range:range(summed, 4):uint()
    end
end

-- By stream: the offsets at which messages are known to start, and the bytes so far of a header that a packet cut.
local streams = {}

function ndx.init()
    streams = {}
end

local function describe_message(item, header, payload)
    local kind = header:range(0, 1):uint()
    local message = item:add(extended.message, header:range(0, 1))
    for _, name in ipairs({ "fua", "preflush", "keep_allocated" }) do
        message:add(extended[name], header:range(1, 1))
    end
    add_fields(message, header:range(2), "id:2 payload_length:4 unit_offset:8 length:4 errno:4")
    local summary, errno = MESSAGES[kind] or "Unknown", header:range(20, 4):uint()
    if kind <= 5 or kind == 128 then
        summary = summary .. " #" .. header:range(2, 2):uint()
    end
    if kind <= 5 and kind ~= 3 then
        summary = string.format("%s %d at %s", summary, header:range(16, 4):uint(), tostring(header:range(8, 8):uint64()))
    elseif kind == 16 and payload then
        message:add(extended.unit, payload:range(0, 1), unit_name(payload:range(0, 1):uint()))
        summary = summary .. " " .. unit_name(payload:range(0, 1):uint())
    elseif kind == 131 and payload then
        add_fields(message, payload, STATE)
    end
    return summary .. (errno ~= 0 and " errno " .. errno or "")
end

-- Shows each message whose header ends in this packet. A capture that starts within a session shows none.
local function dissect_messages(item, key, offset, payload, summaries)
    streams[key] = streams[key] or { starts = { 0 }, cut = {} }
    local starts, cut = streams[key].starts, streams[key].cut
    local index, beyond = 1, #starts + 1
    while index < beyond do
        local middle = math.floor((index + beyond) / 2)
        if starts[middle] + MESSAGE_HEADER > offset then beyond = middle else index = middle + 1 end
    end
    while starts[index] and starts[index] < offset + payload:len() do
        local start = starts[index]
        local at = start - offset
        local after, header = at + MESSAGE_HEADER, nil
        local before = at < 0 and (cut[start] or ""):sub(1, -at) or ""
        if #before ~= math.max(-at, 0) then
            return
        elseif after > payload:len() then
            cut[start] = before .. payload:range(math.max(at, 0)):raw()
            return
        elseif at < 0 then
            header = ByteArray.new(before .. payload:range(0, after):raw(), true):tvb("Message header")()
        else
            header = payload:range(at, MESSAGE_HEADER)
        end
        table.insert(summaries, describe_message(item, header, after < payload:len() and payload:range(after) or nil))
        index = index + 1
        starts[index] = start + MESSAGE_HEADER + header:range(4, 4):uint()
    end
end

local function dissect_packet(packet, is_whole, tree, summaries)
    local item, kind = tree:add(ndx, packet), packet:range(2, 1):uint()
    add_fields(item, packet:range(1), "protocol:1 kind:1")
    item:add(extended.from_server, packet:range(3, 1))
    item:add(extended.ack_now, packet:range(3, 1))
    add_fields(item, packet:range(4), "channel:4 session:8")
    local is_sound = not is_whole or checksum_test(packet)(packet:len())
    local body = packet:range(16, packet:len() - (is_whole and 20 or 16))
    local used = add_fields(item, body, BODIES[kind] or "")
    local summarised = #summaries
    if kind == 5 and used < body:len() then
        item:add(extended.payload, body:range(used))
        if is_sound then
            local key = packet:range(4, 12):raw() .. packet:range(3, 1):bitfield(7, 1)
            dissect_messages(item, key, body:range(28, 8):uint64():tonumber(), body:range(used), summaries)
        end
    elseif kind == 6 then
        for at = used, body:len() - 8, 8 do
            add_fields(item, body:range(at, 8), "run_start:4 run_end:4")
        end
    end
    local name = kind == 5 and used == body:len() and "Ping" or KINDS[kind] or "Unknown"
    if #summaries == summarised and summaries[summarised] ~= name then
        table.insert(summaries, name)
    end
    if is_whole then
        item:add(extended.checksum, packet:range(packet:len() - 4))
        item:add(extended.checksum_ok, is_sound):set_generated()
    end
    if not is_sound then
        item:add_proto_expert_info(damaged)
    end
end

-- The size of each packet but the last in a GSO batch: where this one's channel and session come again, after a checksum.
local function segment_size(tvb)
    local bytes, ends_in_checksum = tvb:raw(), checksum_test(tvb())
    local found = bytes:find(bytes:sub(5, 16), 25, true)
    while found and not ends_in_checksum(found - 5) do
        found = bytes:find(bytes:sub(5, 16), found + 1, true)
    end
    return found and found - 5 or #bytes
end

local function dissect_extended(tvb, tree)
    local summaries, size = {}, segment_size(tvb)
    for at = 0, tvb:len() - 1, size do
        local packet = tvb(at, math.min(size, tvb:len() - at))
        if packet:len() < 20 then
            tree:add(ndx, packet):add_proto_expert_info(short)
            table.insert(summaries, "Too short")
        else
            dissect_packet(packet, tvb:len() == tvb:reported_len() or at + size < tvb:len(), tree, summaries)
        end
    end
    return table.concat(summaries, ", ")
end

-- On TCP there are only messages. It needs Wireshark's relative sequence numbers, which are on by default.
function ndx.dissector(tvb, pinfo, tree)
    local summaries, key = {}, string.format("tcp %d %s %d", tcp_stream().value, tostring(pinfo.src), pinfo.src_port)
    local item = tree:add(ndx, tvb())
    item:add(extended.from_server, pinfo.src_port == pinfo.match_uint and 1 or 0):set_generated()
    dissect_messages(item, key, tcp_seq().value - 1, tvb(), summaries)
    pinfo.cols.protocol = "NDX"
    pinfo.cols.info = #summaries > 0 and table.concat(summaries, ", ") or "Data"
    return tvb:len()
end

-- Both --------------------------------------------------------------------------------------------------------

function nd.dissector(tvb, pinfo, tree)
    local is_extended = tvb:len() > 0 and tvb(0, 1):uint() == MARK
    pinfo.cols.protocol = is_extended and "NDX" or "ND"
    pinfo.cols.info = (is_extended and dissect_extended or dissect_classic)(tvb, tree)
    return tvb:len()
end

-- On another port, use Decode As.
DissectorTable.get("ip.proto"):add(77, nd)
DissectorTable.get("tcp.port"):add(7077, ndx)
DissectorTable.get("udp.port"):add(7077, nd)
DissectorTable.get("udp.port"):add(7078, nd)
