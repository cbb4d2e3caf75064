import Combine
import Foundation
import JLCM

/// What the screen shows, and what its buttons do.
@MainActor
final class ChatModel: ObservableObject {
    enum Activity {
        case idle, working, replying
    }

    @Published var draft = ""
    @Published var options = ChatOptions()
    @Published private(set) var loaded: LanguageModel?
    @Published private(set) var messages: [ChatMessage] = []
    @Published private(set) var reply: Reply?
    @Published private(set) var memory: Memory?
    /// The last refusal, failure or self-check.
    @Published private(set) var notice: String?
    @Published private(set) var activity = Activity.idle
    private var chat: Chat?

    var canSend: Bool {
        loaded != nil && activity == .idle && !draft.allSatisfy(\.isWhitespace)
    }

    func open(_ picked: Result<URL, any Error>) {
        perform(.working) {
            let folder = try picked.get()
            self.start(nil)  // Two models may not fit.
            let opened = try await LanguageModel.open(folder)
            self.start(opened)
            self.notice = opened.warning
        }
    }

    func send() {
        guard canSend, let chat else { return }
        let prompt = draft
        draft = ""
        messages.append(ChatMessage(role: .user, content: prompt))
        chat.options = options
        perform(.replying) {
            defer { self.refresh() }
            do {
                for try await _ in chat.send(prompt) { self.refresh() }
            } catch {
                if self.draft.isEmpty { self.draft = prompt }
                throw error
            }
            self.notice = chat.reply?.ending?.notice
        }
    }

    func stop() {
        chat?.stop()
    }

    func newChat() {
        perform(.working) { self.start(self.loaded) }
    }

    func selfCheck() {
        perform(.working) { self.notice = try await self.loaded?.selfCheck().summary }
    }

    private func start(_ next: LanguageModel?) {
        loaded = next
        chat = next.map { Chat($0) }
        refresh()
    }

    private func refresh() {
        messages = chat?.messages ?? []
        reply = chat?.reply
        memory = Memory.measure()
    }

    private func perform(_ next: Activity, _ work: @escaping @MainActor () async throws -> Void) {
        guard activity == .idle else { return }
        activity = next
        notice = nil
        Task {
            do {
                try await work()
            } catch {
                self.notice = error.localizedDescription
            }
            self.activity = .idle
        }
    }
}
