-- A Wireshark dissector for OFC, version 1. README.md and channels.md beside it are the
-- specification, and docs/internals/design.md says how to use it.

local ofc = Proto("ofc", "Optimization Flow Control")
ofc.prefs.packet_size = Pref.uint("Packet size", 500, "Helps to cut a train that mixes circuits")

local DEFAULT_PORT = 7400
local DATA, PROBE, MESSAGE, HANDSHAKE, SEALED, BEAT = 0x10, 0x11, 0x13, 0x15, 0x17, 0x19
local ACK, NODE_HANDSHAKE, FRAGMENT, BUNDLE = 0x14, 0x1B, 0x1C, 0x1D
local REPORT, ESCAPE = 0x1A, 0x1E
local INTRODUCTION, REASON, RIDER = 2, 3, 4
local END_MARKER = 0x7E
local MAX_DEPTH = 16

local TYPES = {
    [0] = "Data", "Probe", "Notice", "Message", "Acknowledgement", "Handshake", "Answer",
    "Sealed", "Trace", "Beat", "Report", "Node handshake", "Piece", "Bundle", "Escape",
    "Membership",
}
local KINDS = { [0] = "Bytes", "Open", "End", "Window", "Stop", "Reset", "Preference", "Datagram",
    "Packet", "Kept packet", "Loose packet" }
local UTILITIES = { [0] = "log", "log1p", "alpha", "quadratic", "linear", "piecewise" }

-- Fields, by their filter names less "ofc.".

local f = {}
local function field(kind, name, label, ...)
    f[name] = ProtoField[kind]("ofc." .. name, label, ...)
end
local function flag(name, label, mask)
    field("bool", name, label, 8, nil, mask)
end

field("uint8", "version", "Version", base.DEC, nil, 0xF0)
field("uint8", "type", "Type", base.DEC, TYPES, 0x0F)
flag("reverse", "Reverse", 0x80)
field("uint32", "circuit", "Circuit", base.HEX)
field("string", "flow", "Flow")
field("uint32", "train", "Packets in this train")
flag("mark", "Mark", 0x40)
field("uint32", "sequence", "Sequence number")
field("bytes", "payload", "Payload")
field("uint32", "crc", "CRC-32", base.HEX)
field("uint8", "frame.kind", "Kind", base.DEC, KINDS)
field("uint32", "frame.stream", "Stream")
field("uint64", "frame.offset", "Offset")
field("bytes", "frame.data", "Data")
field("string", "frame.reason", "Reason")
field("uint32", "datagram.number", "Datagram")
field("uint16", "datagram.part", "Part")
field("uint16", "datagram.parts", "Parts")
flag("lean", "Lean frame", 0x20)
flag("lean.tcp", "The checksum is TCP's", 0x04)
field("uint8", "lean.kind", "Kind", base.DEC, { [0] = KINDS[8], KINDS[9], KINDS[10] }, 0x03)
field("uint8", "lean.checksum_start", "Start of the checksum")
field("uint24", "ip.number", "Number of the IP packet")
field("string", "wish.utility", "Utility")
field("double", "wish.weight", "Weight")
field("double", "wish.alpha", "Alpha")
field("double", "wish.min_rate", "Least rate, bit/s")
field("double", "wish.max_rate", "Most rate, bit/s")
flag("echo", "Echo", 0x40)
field("uint8", "congested", "Links with a price", base.DEC, nil, 0x3F)
field("float", "price", "Path price")
field("float", "rate", "Declared rate, bit/s")
field("float", "bottleneck", "Bottleneck, bit/s")
field("float", "share", "Least share, bit/s")
field("uint32", "next_sequence", "Next sequence number")
field("uint16", "number", "Number")
field("uint16", "basis", "Basis")
field("double", "lifetime", "Lifetime, s")
field("uint16", "terms", "Terms", base.HEX)
field("uint8", "hop", "Hop")
field("uint8", "load", "Highest load, %")
flag("closing", "Closing", 0x80)
flag("moving", "Moving", 0x40)
flag("revisable", "Revisable", 0x20)
flag("revised", "Revised", 0x10)
field("uint8", "hints", "Hints", base.DEC, nil, 0x07)
field("float", "hint", "Hint")
field("string", "path", "Path")
field("uint16", "route.port", "Port")
field("string", "route.port_name", "Named service")
field("string", "route.service", "Service")
field("uint32", "route.lane", "Lane")
field("uint32", "route.moves", "Moves")
field("string", "route.branch", "Branch")
field("uint32", "receiver", "Receiver")
field("double", "receipt.first", "Counted from")
field("double", "receipt.received", "Received")
field("double", "receipt.lost", "Lost")
field("double", "receipt.marked", "Marked")
field("bool", "receipt.takes_copies", "Takes copies")
field("string", "notice.code", "Code")
field("string", "notice.text", "Text")
field("string", "notice.link", "Link")
field("string", "message.type", "Message")
field("string", "message.entry", "Entry")
field("string", "ack.range", "Arrived")
field("string", "ack.farewell", "Farewell")
field("uint24", "session", "Session", base.HEX)
field("bytes", "ephemeral", "Ephemeral key")
field("uint64", "counter", "Counter")
field("bytes", "ciphertext", "Ciphertext")
field("bytes", "tag", "Tag")
field("uint32", "trace.number", "Number")
field("uint8", "trace.at", "At")
field("uint8", "trace.index", "Reading of node")
field("double", "trace.price", "Link price")
field("double", "trace.load", "Load, bit/s")
field("double", "trace.capacity", "Capacity, bit/s")
field("double", "trace.queue", "Queue, s")
field("string", "trace.error", "Error")
field("bytes", "stamp", "Sealed stamp")
field("bytes", "membership.id", "Invitation or member")
field("bytes", "membership.reference", "Request")
flag("size_check", "Size check", 0x01)
field("uint32", "trace.packet_size", "Sender's packet_size")
field("uint8", "piece.index", "Piece")
field("uint8", "piece.count", "Pieces")
field("uint16", "piece.size", "Size of the packet")
field("uint32", "piece.number", "Number of the packet")
field("uint8", "bundle.index", "Part")
field("uint8", "bundle.count", "Parts")
flag("opens_bundles", "Opens bundles", 0x01)
flag("wants_hello", "Wants a hello", 0x02)
flag("quiet", "Quiet", 0x04)
field("uint8", "subtype", "Subtype", base.DEC,
    { [0] = "Hello", "Summary", "Introduction", "Reason", "Rider" })
field("string", "hello.version", "Version")
field("string", "hello.capability", "Capability")
field("double", "summary.packets", "Packets lately sent")
field("double", "summary.lost", "Lost of those")
field("uint32", "introduction.number", "Number", base.HEX)
field("string", "introduction.refusal", "Refusal")
field("string", "introduction.candidate", "Candidate")
field("string", "introduction.seen", "Seen at")
field("string", "reason.held_by", "Held by")
field("string", "reason.held_at", "Held at")
field("string", "reason.held_class", "Class")
field("uint16", "beat.number", "Beat")
field("uint8", "report.start", "Start of the daemon", base.HEX)
field("uint32", "report.time", "Arrival, microseconds")
field("uint32", "report.packets", "Datagrams received")
field("uint32", "report.bytes", "Bytes received")

local fields = {}
for _, each in pairs(f) do
    fields[#fields + 1] = each
end
ofc.fields = fields

local malformed =
    ProtoExpert.new("ofc.malformed", "Malformed", expert.group.MALFORMED, expert.severity.ERROR)
local cut_short =
    ProtoExpert.new("ofc.cut", "Not captured whole", expert.group.UNDECODED, expert.severity.NOTE)
ofc.experts = { malformed, cut_short }

-- What each circuit's route said, for the packets that follow it.
local routes = {}
function ofc.init()
    routes = {}
end

local function need(condition, complaint)
    if not condition then
        error(complaint, 0)
    end
end

local function is_set(byte, mask)
    return bit.band(byte, mask) ~= 0
end

local CRC_TABLE = {}
for byte = 0, 255 do
    local crc = byte
    for _ = 1, 8 do
        crc = bit.bxor(bit.rshift(crc, 1), is_set(crc, 1) and 0xEDB88320 or 0)
    end
    CRC_TABLE[byte] = crc
end

-- Whether the four bytes at `at` are the CRC-32 of those from 2 up to there.
local function has_crc(packet, at)
    local raw, crc = packet:raw(2, at - 2), 0xFFFFFFFF
    for index = 1, #raw do
        crc = bit.bxor(CRC_TABLE[bit.band(bit.bxor(crc, raw:byte(index)), 255)], bit.rshift(crc, 8))
    end
    return bit.bnot(crc) % 2 ^ 32 == packet(at, 4):le_uint()
end

-- MessagePack. A value is {kind, value, range}; a map's holds keys and values in turn.

local SIZED = {
    [0xC4] = { "binary", 1 }, [0xC5] = { "binary", 2 }, [0xC6] = { "binary", 4 },
    [0xD9] = { "text", 1 }, [0xDA] = { "text", 2 }, [0xDB] = { "text", 4 },
    [0xDC] = { "array", 2 }, [0xDD] = { "array", 4 }, [0xDE] = { "map", 2 }, [0xDF] = { "map", 4 },
}

local function unpack_at(packet, start, stop, depth)
    need(depth < MAX_DEPTH, "the body is nested too deeply")
    local at = start
    local function take(count)
        need(at + count <= stop, "the body is cut short")
        at = at + count
        return packet(at - count, count)
    end
    local function integer(size, signed)
        local range = take(size)
        if size == 8 then
            return (signed and range:int64() or range:uint64()):tonumber()
        end
        return signed and range:int() or range:uint()
    end

    local tag, kind, value, count = take(1):uint(), "number", nil, nil
    if tag < 0x80 or tag >= 0xE0 then
        value = tag < 0x80 and tag or tag - 256
    elseif tag < 0xC0 then
        kind = tag < 0x90 and "map" or tag < 0xA0 and "array" or "text"
        count = tag % (kind == "text" and 32 or 16)
    elseif tag == 0xC0 then
        kind = "nil"
    elseif tag == 0xC2 or tag == 0xC3 then
        kind, value = "flag", tag == 0xC3
    elseif tag == 0xCA or tag == 0xCB then
        value = take(tag == 0xCA and 4 or 8):float()
    elseif tag >= 0xCC and tag <= 0xD3 then
        value = integer(bit.lshift(1, tag % 4), tag >= 0xD0)
    else
        need(SIZED[tag], "the body is not MessagePack")
        kind, count = SIZED[tag][1], integer(SIZED[tag][2])
    end
    if kind == "text" or kind == "binary" then
        local range = count > 0 and take(count)
        value = not range and "" or kind == "text" and range:string(ENC_UTF_8) or tostring(range)
    elseif count then
        value = {}
        for index = 1, kind == "map" and 2 * count or count do
            value[index], at = unpack_at(packet, at, stop, depth + 1)
        end
    end
    return { kind = kind, value = value, range = packet(start, at - start) }, at
end

local function body_of(packet, start, stop, kind, least)
    local body, at = unpack_at(packet, start, stop, 0)
    need(at == stop, "there are bytes after the body")
    need(body.kind == kind and #body.value >= least, "the body has the wrong shape")
    return body.value
end

local function show(item)
    if item.kind ~= "array" and item.kind ~= "map" then
        return item.kind == "number" and string.format("%.10g", item.value) or tostring(item.value)
    end
    local parts = {}
    for index = 1, #item.value, item.kind == "map" and 2 or 1 do
        local value = item.kind == "map" and ": " .. show(item.value[index + 1]) or ""
        parts[#parts + 1] = show(item.value[index]) .. value
    end
    return string.format(item.kind == "map" and "{%s}" or "[%s]", table.concat(parts, ", "))
end

-- Add the elements of an array that it has. A name that ends in $ holds text, and the rest numbers.
local function add_items(tree, items, names)
    for index, name in ipairs(names) do
        local item, bare = items[index], name:match("^[^$]*")
        if item and item.kind ~= "nil" and name ~= "" then
            need(item.kind == (name == bare and "number" or "text"), bare .. " has the wrong type")
            tree:add(f[bare], item.range, item.value)
        end
    end
end

local function elements_of(item, least)
    need(item.kind == "array" and #item.value >= least, "a list is missing or too short")
    return item.value
end

local function join_hops(hops, least)
    local names = {}
    for index, hop in ipairs(elements_of(hops, least)) do
        need(hop.kind == "text", "a node's name is not text")
        names[index] = hop.value
    end
    return table.concat(names, ">")
end

local function add_path(tree, hops)
    local path = join_hops(hops, 2)
    tree:add(f.path, hops.range, path)
    return path
end

-- Add fields that lie end to end, given as names and sizes in turn.
local function add_fields(tree, packet, at, layout)
    for index = 1, #layout, 2 do
        local size = layout[index + 1]
        need(at + size <= packet:len(), "the packet is too short")
        if size > 0 then
            tree:add(f[layout[index]], packet(at, size))
        end
        at = at + size
    end
end

local function add_circuit(tree, packet, least)
    need(packet:len() >= least, "the packet is too short")
    tree:add(f.reverse, packet(1, 1))
    tree:add(f.circuit, packet(2, 4))
    return routes[packet(2, 4):uint()]
end

local function name_flow(tree, packet, route)
    if not route then
        return string.format("0x%08x", packet(2, 4):uint())
    end
    tree:add(f.flow, route.flow):set_generated()
    return route.flow
end

-- One function for each type. It fills the tree, and returns the packet's line.

local function dissect_frame(packet, tree)
    local kind, size = packet(10, 1):uint(), packet:len() - 28
    add_fields(tree, packet, 10, { "frame.kind", 1, "frame.stream", 4, "frame.offset", 8 })
    if KINDS[kind] == "Datagram" then
        add_fields(tree, packet, 15, { "datagram.number", 4, "datagram.part", 2, "datagram.parts", 2 })
    end
    if KINDS[kind] == "Reset" and size > 0 then
        tree:add(f["frame.reason"], packet(23, size), packet(23, size):string(ENC_UTF_8))
    elseif KINDS[kind] == "Preference" and size >= 33 then
        tree:add(f["wish.utility"], packet(23, 1), UTILITIES[packet(23, 1):uint()] or "unknown")
        add_fields(tree, packet, 24, {
            "wish.weight", 8, "wish.alpha", 8, "wish.min_rate", 8, "wish.max_rate", 8,
        })
    else
        add_fields(tree, packet, 23, { "frame.data", size })
    end
    tree:add_le(f.crc, packet(23 + size, 4))
    local name, offset = KINDS[kind] or "Unknown frame", tostring(packet(15, 8):uint64())
    return string.format("%s stream=%d offset=%s len=%d", name, packet(11, 4):uint(), offset, size)
end

local function dissect_lean_frame(packet, tree)
    local kind, size = KINDS[8 + packet(1, 1):uint() % 4], packet:len() - 15
    need(kind and size >= 0, "there is no such lean frame")
    for _, name in ipairs({ "lean", "lean.tcp", "lean.kind" }) do
        tree:add(f[name], packet(1, 1))
    end
    add_fields(tree, packet, 10, { "ip.number", 3, "lean.checksum_start", 1, "frame.data", size })
    return string.format("%s #%d len=%d", kind, packet(10, 3):uint(), size)
end

local dissect = {}

function dissect.Data(packet, tree)
    local size = packet:len()
    local route = add_circuit(tree, packet, 11)
    tree:add(f.mark, packet(1, 1))
    tree:add(f.sequence, packet(6, 4))
    local line = string.format("%s seq=%d", name_flow(tree, packet, route), packet(6, 4):uint())
    need(packet(size - 1, 1):uint() == END_MARKER, "the end marker is missing")
    if is_set(packet(1, 1):uint(), 0x20) then
        return line .. " " .. dissect_lean_frame(packet, tree)
    end
    -- If the capture began after the route, a frame is known by its CRC.
    if (not route or route.is_channel) and size >= 28 and has_crc(packet, size - 5) then
        return line .. " " .. dissect_frame(packet, tree)
    end
    add_fields(tree, packet, 10, { "payload", size - 11 })
    need(not (route and route.is_channel), "the frame's CRC is wrong")
    return line
end

local function dissect_route(packet, tree, at)
    local items = body_of(packet, at, packet:len(), "array", 3)
    local path = add_path(tree, items[1])
    local port = items[2].kind == "text" and "route.port_name$" or "route.port"
    add_items(tree, items, {
        "", port, "flow$", "route.service$", "", "route.lane", "route.moves",
    })
    if items[5] and items[5].kind == "array" then
        add_items(tree, items[5].value, {
            "wish.weight", "wish.utility$", "wish.min_rate", "wish.max_rate", "wish.alpha",
        })
    end
    for _, branch in ipairs(items[9] and elements_of(items[9], 0) or {}) do
        local way = join_hops(branch, 1)
        tree:add(f["route.branch"], branch.range, way)
        path = path .. ", " .. way
    end
    local is_channel = items[4] ~= nil and items[4].value ~= ""
    routes[packet(2, 4):uint()] = { flow = show(items[3]), is_channel = is_channel }
    return show(items[3]) .. " " .. path
end

function dissect.Probe(packet, tree)
    local route = add_circuit(tree, packet, 37)
    tree:add(f.echo, packet(1, 1))
    tree:add(f.congested, packet(1, 1))
    add_fields(tree, packet, 6, {
        "price", 4, "rate", 4, "bottleneck", 4, "share", 4, "next_sequence", 4, "number", 2,
        "basis", 2,
    })
    tree:add(f.lifetime, packet(30, 2), packet(30, 2):uint() / 100)
    add_fields(tree, packet, 32, { "terms", 2, "hop", 1, "load", 1, "closing", 1 })
    tree:add(f.moving, packet(36, 1))
    tree:add(f.revisable, packet(36, 1))
    tree:add(f.revised, packet(36, 1))
    tree:add(f.hints, packet(36, 1))
    local flags, price = packet(36, 1):uint(), packet(6, 4):float()
    local body_at = 37 + 4 * (flags % 8)
    for at = 37, body_at - 1, 4 do
        add_fields(tree, packet, at, { "hint", 4 })
        need(math.abs(packet(at, 4):float()) < math.huge, "a hint is not finite")
    end
    for at = 6, 18, 4 do
        local value = packet(at, 4):float()
        need(value < math.huge and (value > 0 or value == 0 and at < 14), "a number is out of range")
    end

    local is_echo, has_body = is_set(packet(1, 1):uint(), 0x40), body_at < packet:len()
    local line = has_body and not is_echo and dissect_route(packet, tree, body_at)
        or name_flow(tree, packet, route)
    if has_body and is_echo then
        local items = body_of(packet, body_at, packet:len(), "array", 4)
        -- The fifth element is a tree's tallies, or a channel's flag.
        local is_channel = items[5] and items[5].kind == "flag"
        local tallies = not is_channel and items[5]
        if is_channel then
            tree:add(f["receipt.takes_copies"], items[5].range, items[5].value)
        end
        add_items(tree, tallies and {} or items, {
            "receipt.first", "receipt.received", "receipt.lost", "receipt.marked",
        })
        for _, tally in ipairs(tallies and elements_of(tallies, 0) or {}) do
            add_items(tree, elements_of(tally, 4), {
                "receiver", "receipt.first", "receipt.received", "receipt.lost",
            })
        end
    end
    line = string.format("%s #%d price=%.5g", line, packet(26, 2):uint(), price)
    return line .. (is_set(flags, 0x80) and " closing" or ""), is_echo and "Echo"
end

function dissect.Notice(packet, tree)
    local name = name_flow(tree, packet, add_circuit(tree, packet, 7))
    local items = body_of(packet, 6, packet:len(), "array", 2)
    add_items(tree, items, { "notice.code$", "notice.text$", "notice.link$" })
    for _, receiver in ipairs(items[4] and elements_of(items[4], 0) or {}) do
        add_items(tree, { receiver }, { "receiver" })
    end
    return string.format("%s %s: %s", name, show(items[1]), show(items[2]))
end

function dissect.Message(packet, tree)
    local items, kind = body_of(packet, 2, packet:len(), "map", 2), nil
    for index = 1, #items, 2 do
        local key, item = show(items[index]), items[index + 1]
        if key == "type" then
            kind = show(item)
            tree:add(f["message.type"], item.range, kind)
        elseif key == "circuit" and item.kind == "number" then
            tree:add(f.circuit, item.range, item.value)
        elseif key == "flow" then
            tree:add(f.flow, item.range, show(item))
        else
            local entry = key .. ": " .. show(item)
            tree:add(f["message.entry"], item.range, entry):set_text(entry)
        end
    end
    need(kind, "the message has no type")
    return kind
end

function dissect.Acknowledgement(packet, tree)
    local line, crc_at = name_flow(tree, packet, add_circuit(tree, packet, 11)), packet:len() - 4
    need(has_crc(packet, crc_at), "the CRC is wrong")
    local items = body_of(packet, 6, crc_at, "array", 1)
    local steps, edge = items[1].value, 0
    need(items[1].kind == "array" and #steps % 2 == 0, "the steps are not in pairs")
    for index = 1, #steps, 2 do
        need(steps[index].kind == "number" and steps[index + 1].kind == "number", "a wrong step")
        local first = edge + steps[index].value
        edge = first + steps[index + 1].value
        local stretch = string.format("%.0f-%.0f", first % 2 ^ 32, (edge - 1) % 2 ^ 32)
        tree:add(f["ack.range"], items[1].range, stretch)
        line = line .. " " .. stretch
    end
    add_items(tree, items, { "", "ack.farewell$" })
    tree:add_le(f.crc, packet(crc_at, 4))
    return line .. (items[2] and items[2].kind == "text" and " farewell" or "")
end

local function dissect_greeting(packet, tree, size)
    need(packet:len() == size, "the packet has the wrong length")
    add_fields(tree, packet, 1, { "session", 3, "ephemeral", 32, "ciphertext", size - 52, "tag", 16 })
    return string.format("session=0x%06x", packet(1, 3):uint())
end

function dissect.Handshake(packet, tree)
    return dissect_greeting(packet, tree, 68)
end

dissect["Node handshake"] = function(packet, tree)
    need(packet:len() == 84, "the packet has the wrong length")
    add_fields(tree, packet, 1, { "session", 3, "ephemeral", 32, "tag", 16, "stamp", 32 })
    return string.format("session=0x%06x", packet(1, 3):uint())
end

function dissect.Piece(packet, tree)
    need(packet:len() > 9, "the packet is too short")
    add_fields(tree, packet, 1, {
        "piece.index", 1, "piece.count", 1, "piece.size", 2, "piece.number", 4,
    })
    local index, count = packet(1, 1):uint(), packet(2, 1):uint()
    need(index < count, "there is no such piece")
    return string.format("%d of %d, #%.0f", index + 1, count, packet(5, 4):uint())
end

-- The other messages of this type travel sealed.
function dissect.Membership(packet, tree)
    need(packet:len() >= 58, "the packet is too short")
    local name = ({ [4] = "join", [5] = "fetch", [6] = "reply", [16] = "key query" })[packet(1, 1):uint()]
    need(name, "there is no such message")
    if name == "reply" then
        add_fields(tree, packet, 2, { "membership.reference", 8, "ephemeral", 32 })
    else
        add_fields(tree, packet, 2, { "membership.id", 24, "ephemeral", 32 })
    end
    return name
end

function dissect.Answer(packet, tree)
    return dissect_greeting(packet, tree, 55)
end

function dissect.Sealed(packet, tree)
    local size = packet:len() - 28
    need(size >= 0, "the packet is too short")
    add_fields(tree, packet, 1, { "session", 3, "counter", 8, "ciphertext", size, "tag", 16 })
    local counter = tostring(packet(4, 8):uint64())
    return string.format("session=0x%06x counter=%s len=%d", packet(1, 3):uint(), counter, size)
end

function dissect.Bundle(packet, tree)
    local size = packet:len() - 28
    need(size > 0, "the packet is too short")
    add_fields(tree, packet, 1, {
        "session", 3, "bundle.count", 1, "counter", 6, "bundle.index", 1, "tag", 16, "ciphertext", size,
    })
    local index, count = packet(11, 1):uint(), packet(4, 1):uint()
    need(index < count, "there is no such part")
    return string.format("session=0x%06x part %d of %d", packet(1, 3):uint(), index + 1, count)
end

function dissect.Trace(packet, tree)
    local items = body_of(packet, 2, packet:len(), "array", 3)
    tree:add(f.size_check, packet(1, 1))
    add_items(tree, items, { "trace.number", "", "trace.at", "", "trace.packet_size" })
    local path, reading = add_path(tree, items[2]), items[4]
    if is_set(packet(1, 1):uint(), 0x01) then
        path = path .. " size check"
    end
    if not (reading and reading.kind == "array") then
        return path
    end
    add_items(tree, reading.value, {
        "trace.index", "trace.price", "trace.load", "trace.capacity", "trace.queue", "trace.error$",
    })
    return path .. " reading"
end

function dissect.Beat(packet, tree)
    add_fields(tree, packet, 1, { "opens_bundles", 1, "beat.number", 2 })
    add_fields(tree, packet, 1, { "wants_hello", 1 })
    add_fields(tree, packet, 1, { "quiet", 1 })
    return "#" .. packet(2, 2):uint()
end

local function add_candidate(tree, name, item)
    local address, port = elements_of(item, 2)[1], item.value[2]
    local size = address.kind == "binary" and address.range:len() - 2
    need(size == 4 or size == 16, "an address has the wrong size")
    local parts, step = {}, size == 4 and 1 or 2
    for at = 2, size + 1, step do
        parts[#parts + 1] = string.format(size == 4 and "%d" or "%x", address.range(at, step):uint())
    end
    local host = size == 4 and table.concat(parts, ".") or "[" .. table.concat(parts, ":") .. "]"
    tree:add(f[name], item.range, host .. ":" .. show(port))
end

local function introduction(packet, tree)
    local items = body_of(packet, 2, packet:len(), "array", 5)
    local path = add_path(tree, items[1])
    local is_refusal = items[6] and items[6].value ~= ""
    add_items(tree, items,
        { "", "", "introduction.number", "", "", is_refusal and "introduction.refusal$" or "" })
    for _, item in ipairs(items[7] and elements_of(items[7], 0) or {}) do
        add_candidate(tree, "introduction.candidate", item)
    end
    if items[8] and items[8].kind ~= "nil" then
        add_candidate(tree, "introduction.seen", items[8])
    end
    return (is_refusal and "refusal " or items[5].value and "answer " or "offer ") .. path
end

function dissect.Escape(packet, tree)
    add_fields(tree, packet, 1, { "subtype", 1 })
    local subtype = packet(1, 1):uint()
    if subtype == RIDER then
        local at = packet:len() > 3 and 3 + packet(2, 1):uint()
        need(at and at > 3 and at < packet:len(), "the packet is too short")
        need(packet(3, 1):uint() == REPORT and packet(at, 1):uint() == DATA, "it is not a rider")
        local report = dissect.Report(packet(3, at - 3):tvb(), tree)
        return dissect.Data(packet(at):tvb(), tree) .. " with report " .. report, "Data"
    elseif subtype == INTRODUCTION then
        return introduction(packet, tree)
    elseif subtype == REASON then
        local items = body_of(packet, 2, packet:len(), "array", 3)
        add_items(tree, items,
            { "circuit", "", "reason.held_by$", "reason.held_at$", "reason.held_class$" })
        return "held by " .. show(items[3])
    elseif subtype > 1 then
        return "subtype " .. subtype
    end
    local items = body_of(packet, 2, packet:len(), "array", 2)
    if subtype == 1 then
        add_items(tree, items, { "summary.packets", "summary.lost" })
        return string.format("summary: %s of %s lost", show(items[2]), show(items[1]))
    end
    add_items(tree, items, { "hello.version$" })
    for _, name in ipairs(elements_of(items[2], 0)) do
        add_items(tree, { name }, { "hello.capability$" })
    end
    return "hello from " .. show(items[1])
end

function dissect.Report(packet, tree)
    add_fields(tree, packet, 1, {
        "report.start", 1, "beat.number", 2, "report.time", 4, "report.packets", 4, "report.bytes", 4,
    })
    return "#" .. packet(2, 2):uint()
end

-- With UDP offload, a capture on the sender or the receiver shows a whole train as one datagram,
-- and does not say where its packets end. Return the size of each.
local function packet_size_in(datagram)
    local raw = datagram:raw()
    local first = raw:byte(1)
    local function cuts_at(size)
        for at = size + 1, #raw, size do
            if raw:byte(at) ~= first or (first == DATA and raw:byte(at - 1) ~= END_MARKER) then
                return false
            end
        end
        return size < #raw
    end
    if first == SEALED or first == BUNDLE then
        -- The session, and the high half of a sealed packet's counter.
        local at = raw:find(raw:sub(1, first == SEALED and 8 or 4), 29, true)
        return at and cuts_at(at - 1) and at - 1 or #raw
    elseif first == FRAGMENT and #raw > 9 and raw:byte(3) > 0 then
        local size = 9 + math.ceil((raw:byte(4) * 256 + raw:byte(5)) / raw:byte(3))
        return cuts_at(size) and size or #raw
    elseif first == DATA then
        local at = raw:find(raw:sub(3, 6), 14, true)
        while at and not cuts_at(at - 3) do
            at = raw:find(raw:sub(3, 6), at + 1, true)
        end
        local usual = math.max(ofc.prefs.packet_size, 11)
        return math.min(at and at - 3 or #raw, cuts_at(usual) and usual or #raw)
    elseif first == ESCAPE and raw:byte(2) == RIDER then
        local at = raw:find(string.char(END_MARKER) .. raw:sub(1, 4), 5, true)
        return at and cuts_at(at) and at or #raw
    elseif first == ACK or first == PROBE then
        -- Control packets of one size travel together, whatever their kinds.
        for size = first == ACK and 11 or 37, math.floor(#raw / 2) do
            if #raw % size == 0 and (first == ACK and has_crc(datagram, size - 4)
                or first == PROBE and cuts_at(size)) then
                return size
            end
        end
    end
    return #raw
end

local function dissect_packet(packet, root, is_whole)
    local tree, first = root:add(ofc, packet()), packet(0, 1):uint()
    tree:add(f.version, packet(0, 1))
    tree:add(f.type, packet(0, 1))
    local name = TYPES[first - DATA]
    local ok, line, alias = false, "unknown version or type", nil
    if name then
        ok, line, alias = pcall(dissect[name], packet, tree)
    end
    if not ok then
        tree:add_proto_expert_info(is_whole and malformed or cut_short, is_whole and line or nil)
        line = is_whole and "[malformed: " .. line .. "]" or "[not captured whole]"
    end
    line = (alias or name or "Packet") .. " " .. line
    tree:append_text(", " .. line)
    return line, tree
end

function ofc.dissector(datagram, pinfo, root)
    local length = datagram:len()
    if length == 0 then
        return 0
    end
    local size, is_whole = packet_size_in(datagram), length == datagram:reported_len()
    local count = math.ceil(length / size)
    pinfo.cols.protocol = "OFC"
    for at = 0, length - 1, size do
        local packet = datagram(at, math.min(size, length - at)):tvb()
        local line, tree = dissect_packet(packet, root, is_whole or at + size < length)
        if at == 0 then
            pinfo.cols.info = line .. (count > 1 and string.format(" (train of %d)", count) or "")
            if count > 1 then
                tree:add(f.train, count):set_generated()
            end
        end
    end
    return length
end

-- On other ports, a conversation is ours from its first packet that could hardly be another's.
local function recognise(datagram, pinfo, root)
    local size = datagram:len()
    local first = size > 2 and datagram(0, 1):uint()
    local is_ours = first == HANDSHAKE and size == 68
        or first == NODE_HANDSHAKE and size == 84
        or first == BEAT and size == 4 and datagram(1, 1):uint() < 8
        or first == MESSAGE and pcall(body_of, datagram, 2, size, "map", 2)
        or first == PROBE and size > 37
            and pcall(body_of, datagram, 37 + 4 * (datagram(36, 1):uint() % 8), size, "array", 3)
    if is_ours then
        pinfo.conversation = ofc
        ofc.dissector(datagram, pinfo, root)
    end
    return is_ours and true or false
end

DissectorTable.get("udp.port"):add(DEFAULT_PORT, ofc)
ofc:register_heuristic("udp", recognise)
