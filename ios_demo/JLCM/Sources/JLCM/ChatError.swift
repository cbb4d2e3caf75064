import Foundation

/// A failure in words for the user: its cause, then the remedy.
public struct ChatError: LocalizedError {
    public let errorDescription: String?

    public init(_ message: String) {
        errorDescription = message
    }
}
