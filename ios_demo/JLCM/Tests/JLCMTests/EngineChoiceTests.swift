import XCTest

@testable import JLCM

final class EngineChoiceTests: XCTestCase {
    private func saying(_ answer: String) -> EngineChoice.Candidate {
        { ScriptedEngine(bytes(of: answer), summary: answer) }
    }

    func testTheFirstEngineThatLoadsPredictsAndAgreesIsChosen() throws {
        let overflowing = ScriptedEngine(bytes(of: "ok"))
        overflowing.overflows = true
        let model = try makeModel([
            { throw ChatError("It does not load.") }, { overflowing }, saying("no"), saying("ox"),
            saying("ok"),
        ])
        XCTAssertEqual(model.summary, "ox")
    }

    func testABundleThatIsWrongEverywhereIsRefused() {
        assertRefused("wrong on this device") { try makeModel([saying("no"), saying("oh")]) }
    }

    func testAnotherEngineTakesOverInsideAnAnswer() throws {
        let first = ScriptedEngine(bytes(of: "okay"))
        let model = try makeModel([{ first }, saying("no"), saying("okra")])
        let reply = try Chat(model).ask("a", show: { if $0 == "k" { first.overflows = true } })
        XCTAssertEqual(reply.text, "okra")
        XCTAssertEqual(model.summary, "okra")
    }

    func testAfterEveryEngineHasFailedTheFirstIsTriedAgain() throws {
        let first = ScriptedEngine(bytes(of: "ok"))
        let chat = try Chat(makeModel([{ first }, saying("no")]))
        first.overflows = true
        assertRefused("wrong on this device") { try chat.ask("a") }
        first.overflows = false
        XCTAssertEqual(try chat.ask("a").text, "ok")
    }

    func testALoneEngineOpensAndItsSelfCheckSaysWhatIsWrong() async throws {
        let verdict = try await makeModel([saying("oh")]).selfCheck()
        XCTAssertFalse(verdict.passed)
        XCTAssertTrue(verdict.summary.contains("at step 2"), verdict.summary)
    }
}
