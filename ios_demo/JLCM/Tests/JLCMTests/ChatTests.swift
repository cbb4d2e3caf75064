import XCTest

@testable import JLCM

final class ChatTests: XCTestCase {
    func testAReplyEndsAtTheStopTokenAndLeavesItOut() throws {
        let reply = try makeChat(ScriptedEngine(bytes(of: "yes"))).ask("hi")
        XCTAssertEqual(reply.text, "yes")
        XCTAssertEqual(reply.ending, .endOfText)
        XCTAssertEqual(reply.contextUsed, 7)
        XCTAssertGreaterThan(reply.decodeTokensPerSecond, 0)
    }

    func testOnlyWholeCharactersAreStreamed() async throws {
        var pieces: [String] = []
        for try await piece in try makeChat(ScriptedEngine(bytes(of: "é🙂"))).send("hi") {
            pieces.append(piece)
        }
        XCTAssertEqual(pieces, ["é", "🙂"])
    }

    func testStopEndsTheStream() async throws {
        let model = try makeModel([{ ScriptedEngine(bytes(of: "long")) }])
        let chat = Chat(model)
        model.queue.suspend()
        let stream = chat.send("hi")
        chat.stop()
        model.queue.resume()
        for try await piece in stream { XCTFail(piece) }
        XCTAssertEqual(chat.reply?.ending, .stopped)
    }

    func testAnAnswerThatIsCutSaysSoAndEndsOnAWholeCharacter() throws {
        let chat = try makeChat(ScriptedEngine(bytes(of: "é🙂")))
        chat.options.maxTokens = 4
        let reply = try chat.ask("hi")
        XCTAssertEqual(reply.text, "é")
        XCTAssertEqual(reply.ending, .length)
        XCTAssertNotNil(reply.ending?.notice)
    }

    func testOptionsOutsideTheirRangesAreRefusedByName() throws {
        let faults = [
            ("temperature", ChatOptions(sampling: Sampling(temperature: -1))),
            ("temperature", ChatOptions(sampling: Sampling(temperature: .nan))),
            ("topK", ChatOptions(sampling: Sampling(topK: -1))),
            ("topP", ChatOptions(sampling: Sampling(topP: 0))),
            ("topP", ChatOptions(sampling: Sampling(topP: 95))),
            ("repetitionPenalty", ChatOptions(sampling: Sampling(repetitionPenalty: 0))),
            ("maxTokens", ChatOptions(maxTokens: 0)),
        ]
        let chat = try makeChat(ScriptedEngine(bytes(of: "ok")))
        for (name, options) in faults {
            chat.options = options
            assertRefused(name) { try chat.ask("hi") }
        }
        XCTAssertEqual(chat.messages.count, 0)
    }

    func testStateThatCannotBeRewoundGoesOnOrStartsAgain() throws {
        let engine = ScriptedEngine([])
        let model = try makeModel([{ engine }], rewindsUntil: 4)
        try Chat(model).ask("ab")
        let chat = Chat(model)
        try chat.ask("ac")
        try chat.ask("d")
        try Chat(model).ask("ac")
        XCTAssertEqual(engine.positions, [0, 2, 4, 0])
    }

    func testAnAccentThatJoinsThePreviousLetterIsKept() throws {
        let answer = bytes(of: "e\u{301}x")
        let reply = try makeChat(ScriptedEngine(answer)).ask("hi")
        XCTAssertEqual(bytes(of: reply.text), answer)
    }

    func testAStrayByteAtTheEndIsFlushed() throws {
        let reply = try makeChat(ScriptedEngine([0x61, 0xC3])).ask("hi")
        XCTAssertEqual(reply.text, "a\u{FFFD}")
    }

    func testASecondTurnRunsOnlyItsNewTokens() throws {
        let engine = ScriptedEngine(bytes(of: "ok"))
        let chat = try makeChat(engine)
        try chat.ask("one")
        XCTAssertEqual(engine.positions, [0, 4, 5, 6])
        engine.positions = []
        try chat.ask("two")
        XCTAssertEqual(engine.positions, [7, 11, 12, 13])
        XCTAssertEqual(engine.cache, bytes(of: "[one]ok[two]ok"))
    }

    func testANewChatOverwritesTheOld() throws {
        let engine = ScriptedEngine(bytes(of: "ok"))
        let model = try makeModel([{ engine }])
        for prompt in ["one", "one", "only"] {
            XCTAssertEqual(try Chat(model).ask(prompt).text, "ok")
            XCTAssertEqual(engine.cache, bytes(of: "[\(prompt)]ok"))
        }
    }

    func testStoppingKeepsWhatWasSaidAndTheChatGoesOn() throws {
        let engine = ScriptedEngine(bytes(of: "long"))
        let chat = try makeChat(engine)
        var shown = -1
        let reply = try chat.ask("a", shouldStop: { shown == 2 }, show: { _ in shown += 1 })
        XCTAssertEqual(reply.text, "lo")
        XCTAssertEqual(reply.ending, .stopped)
        try chat.ask("b")
        XCTAssertEqual(engine.cache, bytes(of: "[a]lo[b]long"))
    }

    func testALongPromptCanBeStoppedBetweenChunks() throws {
        let engine = ScriptedEngine([])
        let reply = try makeChat(engine).ask(
            "a rather long prompt", shouldStop: { engine.positions.count == 2 })
        XCTAssertEqual(reply.ending, .stopped)
        XCTAssertEqual(engine.positions, [0, 4])
    }

    func testAFullContextEndsTheReplyAndRefusesTheNextTurn() throws {
        let chat = try makeChat(ScriptedEngine(bytes(of: "abcdefgh")), context: 8)
        let reply = try chat.ask("hi")
        XCTAssertEqual(reply.text, "abcd")
        XCTAssertEqual(reply.ending, .contextFull)
        assertRefused("Start a new chat") { try chat.ask("more") }
        XCTAssertEqual(chat.messages.count, 2)
        let fresh = try makeChat(ScriptedEngine([]), context: 8)
        assertRefused("Shorten the message") { try fresh.ask("123456") }
    }

    func testAnOverflowDropsTheTurnAndTheCache() throws {
        let engine = ScriptedEngine(bytes(of: "ok"))
        let chat = try makeChat(engine)
        try chat.ask("a")
        engine.overflows = true
        assertRefused("overflowed") { try chat.ask("b") }
        engine.overflows = false
        engine.positions = []
        try chat.ask("c")
        XCTAssertEqual(engine.positions.first, 0)
        XCTAssertEqual(engine.cache, bytes(of: "[a]ok[c]ok"))
    }
}
