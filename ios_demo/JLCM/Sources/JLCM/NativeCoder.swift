import CJLCM
import Foundation

/// The tokenizer and the chat template of a bundle, in the code that Android uses too.
final class NativeCoder: TextCoder {
    private static let started: Void = jlcm_text_start(
        jlcm_unicode(
            find: { lend(find, text($0, $1), text($2, $3)) },
            convert: { lend(convert, text($0, $1), text($2, $3)) }))

    private var handle: OpaquePointer?

    init(folder: URL) throws {
        Self.started
        let result = jlcm_text_open(folder.path, folder.path.utf8.count, &handle)
        let _: [UInt8] = try take(result) {
            "The bundle's tokenizer or chat template cannot be read (\($0)). Try another model."
        }
    }

    deinit {
        jlcm_text_close(handle)
    }

    func render(_ messages: [ChatMessage], variables: [String: JSON], now: Int) throws -> String {
        let turns = messages.map(\.json)
        let json = JSON.object(Array(variables) + [("messages", .array(turns))]).text
        let bytes: [UInt8] = try take(jlcm_text_render(handle, json, json.utf8.count, Int64(now))) {
            "The model's chat template failed (\($0)). Change the messages."
        }
        return String(decoding: bytes, as: UTF8.self)
    }

    func encode(_ text: String, opening: Bool) throws -> [Int] {
        let ids: [Int32] = try take(jlcm_text_encode(handle, text, text.utf8.count, opening)) {
            "The tokenizer failed (\($0)). Reword the message."
        }
        return ids.map { Int($0) }
    }

    func decode(_ ids: [Int]) throws -> String {
        let result = jlcm_text_decode(handle, ids.map { Int32(clamping: $0) }, ids.count)
        let bytes: [UInt8] = try take(result) { "The tokenizer failed (\($0)). Try another model." }
        return String(decoding: bytes, as: UTF8.self)
    }
}

private func take<Item>(_ result: jlcm_result, message: (String) -> String) throws -> [Item] {
    defer { free(result.data) }
    if result.failed { throw ChatError(message(text(result.data, result.size))) }
    let bytes = UnsafeRawBufferPointer(start: result.data, count: result.size)
    return Array(bytes.bindMemory(to: Item.self))
}

private func text(_ start: UnsafeRawPointer?, _ size: Int) -> String {
    String(decoding: UnsafeRawBufferPointer(start: start, count: size), as: UTF8.self)
}

/// Calls one of the functions that `jlcm_unicode` describes, and hands its result to C.
private func lend<Item>(
    _ function: (String, String) throws -> [Item], _ how: String, _ text: String
) -> jlcm_result {
    func copy(_ bytes: UnsafeRawBufferPointer, failed: Bool) -> jlcm_result {
        guard let data = malloc(bytes.count + 1) else {
            return jlcm_result(data: nil, size: 0, failed: true)
        }
        UnsafeMutableRawBufferPointer(start: data, count: bytes.count).copyMemory(from: bytes)
        return jlcm_result(data: data, size: bytes.count, failed: failed)
    }
    do {
        return try function(how, text).withUnsafeBytes { copy($0, failed: false) }
    } catch {
        return Array("the system cannot run \(how)".utf8).withUnsafeBytes { copy($0, failed: true) }
    }
}

private let patterns = Locked<[String: NSRegularExpression]>([:])

private func find(_ pattern: String, in text: String) throws -> [Int32] {
    let expression = try patterns.update { known in
        let options: NSRegularExpression.Options = [.anchorsMatchLines, .useUnixLineSeparators]
        let found = try known[pattern] ?? NSRegularExpression(pattern: pattern, options: options)
        known[pattern] = found
        return found
    }
    return expression.matches(in: text, range: NSRange(0..<text.utf16.count)).flatMap {
        [Int32($0.range.lowerBound), Int32($0.range.upperBound)]
    }
}

private func convert(_ form: String, _ text: String) -> [UInt8] {
    let converted =
        switch form {
        case "lower": text.lowercased()
        case "upper": text.uppercased()
        case "NFC": text.precomposedStringWithCanonicalMapping
        case "NFD": text.decomposedStringWithCanonicalMapping
        case "NFKC": text.precomposedStringWithCompatibilityMapping
        default: text.decomposedStringWithCompatibilityMapping
        }
    return Array(converted.utf8)
}
