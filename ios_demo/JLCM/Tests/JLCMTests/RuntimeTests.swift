import Foundation
import JLCM
import XCTest

/// The library as an app uses it, with the real runtime, on the bundle that JLCM_BUNDLE names.
final class RuntimeTests: XCTestCase {
    func testAChatAndThenTheSelfCheck() async throws {
        guard let folder = ProcessInfo.processInfo.environment["JLCM_BUNDLE"] else {
            throw XCTSkip("JLCM_BUNDLE is not set")
        }
        let model = try await LanguageModel.open(URL(fileURLWithPath: folder))
        let chat = Chat(model, options: ChatOptions(system: "Be brief.", maxTokens: 8))
        var answer = ""
        for try await piece in chat.send("Hello") { answer += piece }
        XCTAssertEqual(chat.messages.map(\.content), ["Hello", answer])
        // After a chat, so that the state is full of entries that must have no effect.
        let verdict = try await model.selfCheck()
        XCTAssertTrue(verdict.passed, "\(model.summary): \(verdict.summary)")
    }
}
