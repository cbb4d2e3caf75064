import JLCM
import SwiftUI

/// The system prompt, and the switch for thinking where the model has one.
struct OptionsForm: View {
    @Binding var options: ChatOptions
    let canThink: Bool

    var body: some View {
        Form {
            Section("System prompt") {
                TextField("None", text: system, axis: .vertical).lineLimit(3...8)
            }
            if canThink {
                Picker("Thinking", selection: $options.thinking) {
                    Text("Default").tag(Bool?.none)
                    Text("On").tag(Bool?.some(true))
                    Text("Off").tag(Bool?.some(false))
                }
            }
        }
        .presentationDetents([.medium, .large])
    }

    private var system: Binding<String> {
        Binding(get: { options.system ?? "" }, set: { options.system = $0.isEmpty ? nil : $0 })
    }
}
