import Foundation
import XCTest

@testable import JLCM

final class SamplingTests: XCTestCase {
    /// How often each of four tokens, with chances of 10, 40, 20 and 30%, wins in even draws.
    private func counts(
        temperature: Double = 1, topK: Int = 0, topP: Double = 1, draws: Int = 100
    ) -> [Int] {
        let chances: [Float] = [0.1, 0.4, 0.2, 0.3]
        let logits: [Float] = chances.map { Foundation.log($0) }
        let sampling = Sampling(
            temperature: temperature, topK: topK, topP: topP, repetitionPenalty: 1)
        var wins = [0, 0, 0, 0]
        for step in 0..<draws {
            let draw = (Double(step) + 0.5) / Double(draws)
            let token = sampling.choose(from: logits, seen: [], draw: draw)
            wins[token] += 1
        }
        return wins
    }

    func testTokensAreDrawnByTheirChances() {
        XCTAssertEqual(counts(), [10, 40, 20, 30])
    }

    func testHalvingTheTemperatureSquaresTheChances() {
        XCTAssertEqual(counts(temperature: 0.5, draws: 30), [1, 16, 4, 9])
    }

    func testNoTemperatureTakesTheLikeliest() {
        XCTAssertEqual(counts(temperature: 0), [0, 100, 0, 0])
    }

    func testTopKAndTopPCutTheTail() {
        XCTAssertEqual(counts(topK: 2), [0, 57, 0, 43])
        XCTAssertEqual(counts(topP: 0.6), [0, 57, 0, 43])
    }

    func testThePenaltyLowersSeenTokensOfEitherSignOnce() {
        let sampling = Sampling(temperature: 0, topK: 1, topP: 1, repetitionPenalty: 2)
        XCTAssertEqual(sampling.choose(from: [3, 2], seen: [0], draw: 0), 1)
        XCTAssertEqual(sampling.choose(from: [-2, -3], seen: [0], draw: 0), 1)
        XCTAssertEqual(sampling.choose(from: [5, 2], seen: [0, 0], draw: 0), 0)
    }
}
