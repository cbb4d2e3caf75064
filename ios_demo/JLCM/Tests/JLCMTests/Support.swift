import Foundation
import XCTest

@testable import JLCM

let stopToken = 256

func bytes(of text: String) -> [Int] {
    text.utf8.map { Int($0) }
}

/// A token for each byte. The user's words go in square brackets.
struct ByteCoder: TextCoder {
    func render(_ messages: [ChatMessage], variables: [String: JSON], now: Int) -> String {
        messages.map { $0.role == .user ? "[\($0.content)]" : $0.content }.joined()
    }

    func encode(_ text: String, opening: Bool) -> [Int] {
        bytes(of: text)
    }

    func decode(_ ids: [Int]) -> String {
        let units: [UInt8] = ids.compactMap { UInt8(exactly: $0) }
        return String(decoding: units, as: UTF8.self)
    }
}

/// Says `answer` after each closing bracket in its cache, then the stop token.
final class ScriptedEngine: Engine {
    let summary: String
    var overflows = false
    private(set) var cache: [Int] = []
    var positions: [Int] = []
    private let answer: [Int]

    init(_ answer: [Int], summary: String = "") {
        self.summary = summary
        self.answer = answer
    }

    func run(_ tokens: [Int], at position: Int) throws -> [Float] {
        XCTAssertLessThanOrEqual(position, cache.count)
        XCTAssertLessThanOrEqual(tokens.count, 4)
        positions.append(position)
        cache = Array(cache.prefix(position)) + tokens
        let bracket = Int(UInt8(ascii: "]"))
        let said = cache.reversed().prefix(while: { $0 != bracket }).count
        var logits = [Float](repeating: overflows ? Float.nan : 0, count: stopToken + 1)
        logits[said < answer.count ? answer[said] : stopToken] = 1
        return logits
    }
}

/// On the desktop it answered "hi" with "ok", and nearly with "ox".
func makeModel(
    _ candidates: [EngineChoice.Candidate], context: Int = 64, rewindsUntil: Int? = nil
) throws -> LanguageModel {
    let limits = Limits(
        context: context, prefillChunk: 4, vocabSize: stopToken + 1, stopIds: [stopToken],
        rewindsUntil: rewindsUntil)
    let check = SelfCheck(
        prompt: "hi", promptIds: bytes(of: "[hi]"), expectedIds: bytes(of: "ok"),
        acceptedIds: [bytes(of: "o"), bytes(of: "kx")], expectedText: "ok", texts: [],
        conversations: [])
    let manifest = Manifest(
        name: "", checksum: "", decoder: limits,
        chat: ChatFormat(template: "", sampling: ["temperature": 0]),
        plan: Plan(peakBytes: 0, privateBytes: 0, estimate: true), selfCheck: check,
        requires: Requirements(ios: nil), files: [:])
    return try LanguageModel(manifest, ByteCoder(), candidates)
}

func makeChat(_ engine: ScriptedEngine, context: Int = 64) throws -> Chat {
    try Chat(makeModel([{ engine }], context: context))
}

extension Chat {
    @discardableResult
    func ask(
        _ prompt: String, shouldStop: () -> Bool = { false }, show: (String) -> Void = { _ in }
    ) throws -> Reply {
        try answer(prompt, shouldStop: shouldStop, show: show)
        return try XCTUnwrap(reply)
    }
}

func assertRefused<Value>(
    _ words: String, file: StaticString = #filePath, line: UInt = #line,
    _ attempt: () throws -> Value
) {
    do {
        _ = try attempt()
        XCTFail("Nothing was thrown; expected: \(words)", file: file, line: line)
    } catch {
        let message = error.localizedDescription
        XCTAssertTrue(message.contains(words), message, file: file, line: line)
    }
}
