// Part of a test double for DWSIM's automation interface. It is not a simulator: it knows liquid water at 2 MPa only.
using System;
using System.Collections;
using System.Collections.Generic;
using System.Globalization;
using System.Linq;
using System.Xml.Linq;
using DWSIM.Interfaces;
using DWSIM.Interfaces.Enums;

namespace DWSIM.Automation
{
    static class Water
    {
        // A quartic through IAPWS-95 from 275 to 480 K, in kJ/kg.
        public static double Enthalpy(double kelvin)
        {
            double x = (kelvin - 273.15) / 100;
            return 2.1476 + x * (418.144731 + x * (-1.009618 + x * (0.362012 + x * 0.946786)));
        }

        public static double Cp(double a, double b)
        {
            if (Math.Abs(a - b) < 1e-3) b = a + 1e-3;
            return (Enthalpy(a) - Enthalpy(b)) / (a - b);
        }

        public static double Temperature(double enthalpy)
        {
            double t = 273.15 + enthalpy / 4.2;
            for (int i = 0; i < 12; i++) t -= (Enthalpy(t) - enthalpy) / Cp(t, t);
            return t;
        }
    }

    public class Block : ISimulationObject
    {
        internal string Tag;
        internal XElement Saved;
        internal List<Block> In = new List<Block>(), Out = new List<Block>();
        internal Dictionary<string, double> Values = new Dictionary<string, double>();
        readonly Dictionary<string, string> units = new Dictionary<string, string>();

        public bool Calculated { get; set; }
        public string ErrorMessage { get; set; }
        public object GetAsObject() => this;
        public virtual string[] GetProperties(PropertyType proptype) => Values.Keys.ToArray();
        public string GetPropertyUnit(string prop, IUnitsOfMeasure su = null) => units.ContainsKey(prop) ? units[prop] : "";

        // Trap: an unknown code reads as zero, and a name without underscores throws.
        public virtual object GetPropertyValue(string prop, IUnitsOfMeasure su = null)
        {
            int.Parse(prop.Split('_')[2]);
            return Values.ContainsKey(prop) ? Values[prop] : 0.0;
        }

        // Traps: every write reports success, none is range-checked, and none clears Calculated.
        public virtual bool SetPropertyValue(string prop, object propval, IUnitsOfMeasure su = null)
        {
            if (Values.ContainsKey(prop)) Values[prop] = Convert.ToDouble(propval);
            return true;
        }

        internal virtual void Load() { }
        internal virtual void Calculate() { }
        internal string Text(string name) => (string)Saved.Element(name);
        internal static double Number(XElement saved) => saved == null ? 0 : double.Parse(saved.Value, CultureInfo.InvariantCulture);
        internal void Define(string code, string unit, XElement saved) { Values[code] = Number(saved); units[code] = unit; }
        internal T Mode<T>(string name) => (T)Enum.Parse(typeof(T), Text(name));
        internal MaterialStream Inlet(int port) => (MaterialStream)In[port];
        internal MaterialStream Outlet(int port) => (MaterialStream)Out[port];
    }

    public class MaterialStream : Block
    {
        internal double T => Values["PROP_MS_0"];
        internal double Flow => Values["PROP_MS_2"];
        internal double H => Values["PROP_MS_7"];

        internal override void Load()
        {
            var mixture = Saved.Element("Phases").Elements().First().Elements("Properties").First(p => p.HasElements);
            Define("PROP_MS_0", "K", mixture.Element("temperature"));
            Define("PROP_MS_1", "Pa", mixture.Element("pressure"));
            Define("PROP_MS_2", "kg/s", mixture.Element("massflow"));
            Define("PROP_MS_3", "mol/s", mixture.Element("molarflow"));
            Define("PROP_MS_5", "kg/m3", mixture.Element("density"));
            Define("PROP_MS_7", "kJ/kg", null);
            Define("PROP_MS_27", "", null);
            Values["PROP_MS_7"] = Water.Enthalpy(T);
        }

        // Trap: an unknown code reads as empty text.
        public override object GetPropertyValue(string prop, IUnitsOfMeasure su = null) =>
            Values.ContainsKey(prop) ? (object)Values[prop] : "";

        // Trap: a read-only property ignores the write.
        public override bool SetPropertyValue(string prop, object propval, IUnitsOfMeasure su = null) =>
            prop == "PROP_MS_5" || base.SetPropertyValue(prop, propval, su);

        // Trap: a written temperature counts only if the stream is specified by it.
        internal override void Calculate()
        {
            if (In.Count == 0 && Text("SpecType") == "Temperature_and_Pressure") Values["PROP_MS_7"] = Water.Enthalpy(T);
            else Values["PROP_MS_0"] = Water.Temperature(H);
            Values["PROP_MS_3"] = Flow / 0.01801528;
        }

        internal void Fill(double flow, double enthalpy) { Values["PROP_MS_2"] = flow; Values["PROP_MS_7"] = enthalpy; }
    }

    public class EnergyStream : Block
    {
        internal double Duty { get => Values["PROP_ES_0"]; set => Values["PROP_ES_0"] = value; }
        internal override void Load() => Define("PROP_ES_0", "kW", Saved.Element("EnergyFlow"));
    }

    public class Splitter : Block
    {
        public enum OpMode { SplitRatios, StreamMassFlowSpec, StreamMoleFlowSpec }
        public OpMode OperationMode { get; set; }
        public ArrayList Ratios { get; } = new ArrayList();
        double Ratio(int outlet) => (double)Ratios[outlet];

        internal override void Load()
        {
            OperationMode = Mode<OpMode>("OperationMode");
            foreach (var ratio in Saved.Element("SplitRatios").Elements()) Ratios.Add(Number(ratio));
        }

        public override string[] GetProperties(PropertyType proptype) => Out.Select((_, i) => "SR" + (i + 1)).ToArray();
        public override object GetPropertyValue(string prop, IUnitsOfMeasure su = null) =>
            prop.StartsWith("SR") ? Ratio(prop[2] - '1') : 0.0;

        // Traps: a ratio outside 0..1 is ignored, and so are many valid values of SR2.
        public override bool SetPropertyValue(string prop, object propval, IUnitsOfMeasure su = null)
        {
            double value = Convert.ToDouble(propval);
            if (value < 0 || value > 1) return true;
            if (prop == "SR1") Ratios[0] = value;
            if (prop == "SR2" && Out.Count == 3 && Ratio(0) + Ratio(1) + value <= 1) Ratios[1] = value;
            return true;
        }

        // Trap: in a mode that fixes a flow, the ratios are neither used nor kept up to date.
        internal override void Calculate()
        {
            if (OperationMode != OpMode.SplitRatios)
            {
                double first = Number(Saved.Element("StreamFlowSpec")) * (OperationMode == OpMode.StreamMoleFlowSpec ? 0.01801528 : 1);
                Outlet(0).Fill(first, Inlet(0).H);
                Outlet(1).Fill(Inlet(0).Flow - first, Inlet(0).H);
                return;
            }
            Ratios[Out.Count - 1] = 1 - Enumerable.Range(0, Out.Count - 1).Sum(i => Ratio(i));
            for (int i = 0; i < Out.Count; i++) Outlet(i).Fill(Inlet(0).Flow * Ratio(i), Inlet(0).H);
        }
    }

    public class Mixer : Block
    {
        internal override void Calculate()
        {
            var inlets = In.Cast<MaterialStream>().ToList();
            double flow = inlets.Sum(s => s.Flow);
            Outlet(0).Fill(flow, inlets.Sum(s => s.Flow * s.H) / flow);
        }
    }

    public enum HeatExchangerCalcMode { CalcTempHotOut, CalcTempColdOut, CalcBothTemp, CalcBothTemp_UA, CalcArea, ShellandTube_Rating }

    public class HeatExchanger : Block
    {
        public HeatExchangerCalcMode CalculationMode { get; set; }

        internal override void Load()
        {
            CalculationMode = Mode<HeatExchangerCalcMode>("CalculationMode");
            Define("PROP_HX_0", "W/[m2.K]", Saved.Element("OverallCoefficient"));
            Define("PROP_HX_1", "m2", Saved.Element("Area"));
            Define("PROP_HX_2", "kW", Saved.Element("Q"));
            Define("PROP_HX_3", "K", Saved.Element("ColdSideOutletTemperature"));
            Define("PROP_HX_4", "K", Saved.Element("HotSideOutletTemperature"));
            Define("PROP_HX_19", "K.", Saved.Element("LMTD"));
            Define("PROP_HX_31", "", null);
        }

        // Trap: this code can be written, but reads as zero.
        public override object GetPropertyValue(string prop, IUnitsOfMeasure su = null) =>
            prop == "PROP_HX_31" ? 0.0 : base.GetPropertyValue(prop, su);

        // Traps: temperature decides which side is hot, and the mode decides what is overwritten.
        internal override void Calculate()
        {
            int h = Inlet(0).T > Inlet(1).T ? 0 : 1;
            MaterialStream hot = Inlet(h), cold = Inlet(1 - h);
            bool sized = CalculationMode == HeatExchangerCalcMode.CalcArea;
            bool rated = CalculationMode == HeatExchangerCalcMode.CalcBothTemp_UA || CalculationMode == HeatExchangerCalcMode.ShellandTube_Rating;
            bool coldGiven = sized ? Text("DefinedTemperature") == "Cold_Fluid" : CalculationMode == HeatExchangerCalcMode.CalcTempHotOut;
            double duty = rated ? Rate(hot, cold)
                : CalculationMode == HeatExchangerCalcMode.CalcBothTemp ? Values["PROP_HX_2"]
                : coldGiven ? cold.Flow * (Water.Enthalpy(Values["PROP_HX_3"]) - cold.H)
                : hot.Flow * (hot.H - Water.Enthalpy(Values["PROP_HX_4"]));
            Outlet(h).Fill(hot.Flow, hot.H - duty / hot.Flow);
            Outlet(1 - h).Fill(cold.Flow, cold.H + duty / cold.Flow);
            Values["PROP_HX_2"] = duty;
            double warmEnd = hot.T - (Values["PROP_HX_3"] = Water.Temperature(Outlet(1 - h).H));
            double coolEnd = (Values["PROP_HX_4"] = Water.Temperature(Outlet(h).H)) - cold.T;
            double lmtd = Values["PROP_HX_19"] = (warmEnd - coolEnd) / Math.Log(warmEnd / coolEnd);
            if (!rated) Values[sized ? "PROP_HX_1" : "PROP_HX_0"] = 1000 * duty / lmtd / Values[sized ? "PROP_HX_0" : "PROP_HX_1"];
        }

        // Traps: a negative flow or area solves, and iteration stops at 0.1 %.
        double Rate(MaterialStream hot, MaterialStream cold)
        {
            double ua = Values["PROP_HX_0"] * Values["PROP_HX_1"] / 1000, duty = 0, before, hotOut = hot.T, coldOut = cold.T;
            do
            {
                double a = hot.Flow * Water.Cp(hot.T, hotOut), b = cold.Flow * Water.Cp(cold.T, coldOut);
                double least = Math.Min(a, b), ratio = least / Math.Max(a, b), decay = Math.Exp(-ua / least * (1 - ratio));
                before = duty;
                duty = (1 - decay) / (1 - ratio * decay) * least * (hot.T - cold.T);
                if (least == 0 || ua == 0 || decay == 0 || double.IsNaN(duty)) throw new Exception("NTU could not be calculated.");
                hotOut = Water.Temperature(hot.H - duty / hot.Flow);
                coldOut = Water.Temperature(cold.H + duty / cold.Flow);
            } while (Math.Abs(duty - before) > 1e-3 * Math.Abs(duty));
            return duty;
        }
    }

    public class Heater : Block
    {
        internal virtual string Prefix => "PROP_HT_";
        internal virtual int Sign => 1;

        internal override void Load()
        {
            Define(Prefix + 2, "K", Saved.Element("OutletTemperature"));
            Define(Prefix + 3, "kW", Saved.Element("DeltaQ"));
        }

        // Trap: a write does not switch the mode, so the solve overwrites the other quantity.
        internal override void Calculate()
        {
            var inlet = Inlet(0);
            if (Text("CalcMode") == "OutletTemperature")
                Values[Prefix + 3] = Sign * inlet.Flow * (Water.Enthalpy(Values[Prefix + 2]) - inlet.H);
            if (Text("CalcMode") == "EnergyStream") Values[Prefix + 3] = ((EnergyStream)In[1]).Duty;
            else foreach (var energy in In.Concat(Out).OfType<EnergyStream>()) energy.Duty = Values[Prefix + 3];
            Outlet(0).Fill(inlet.Flow, inlet.H + Sign * Values[Prefix + 3] / inlet.Flow);
            Values[Prefix + 2] = Water.Temperature(Outlet(0).H);
        }
    }

    public class Cooler : Heater
    {
        internal override string Prefix => "PROP_CL_";
        internal override int Sign => -1;
    }

    public class Recycle : Block
    {
        public bool Converged { get; private set; }

        internal override void Calculate()
        {
            MaterialStream arriving = Inlet(0), assumed = Outlet(0);
            Converged = Math.Abs(arriving.T - assumed.T) < 0.1 && Math.Abs(arriving.Flow - assumed.Flow) < 0.01;
            assumed.Fill(arriving.Flow, arriving.H);
        }
    }

    // Trap: these two move once, at the end of a solve, and nothing is solved again with the new value.
    public class EnergyRecycle : Block
    {
        internal void HandOn() => ((EnergyStream)Out[0]).Duty = ((EnergyStream)In[0]).Duty;
    }

    public class Spec : Block
    {
        // It knows the expression "a*X+b" only.
        internal void HandOn(Dictionary<string, ISimulationObject> objects)
        {
            XElement source = Saved.Element("SourceObjectData"), target = Saved.Element("TargetObjectData");
            var terms = Text("Expression").Split(new[] { "*X+" }, StringSplitOptions.None).Select(t => double.Parse(t, CultureInfo.InvariantCulture)).ToList();
            double x = (double)objects[(string)source.Attribute("ID")].GetPropertyValue((string)source.Attribute("Property"));
            objects[(string)target.Attribute("ID")].SetPropertyValue((string)target.Attribute("Property"), terms[0] * x + terms[1]);
        }
    }

    public class Adjust : Block
    {
        // Trap: it leaves without an error once its steps are small, on target or not.
        internal void Run(Dictionary<string, ISimulationObject> objects, Action solve)
        {
            XElement moved = Saved.Element("ManipulatedObjectData"), read = Saved.Element("ControlledObjectData");
            Func<XElement, double> get = link =>
                (double)objects[(string)link.Attribute("ID")].GetPropertyValue((string)link.Attribute("Property"));
            Func<double, double> miss = value =>
            {
                objects[(string)moved.Attribute("ID")].SetPropertyValue((string)moved.Attribute("Property"), value);
                solve();
                return get(read) - Number(Saved.Element("AdjustValue"));
            };
            double x = get(moved), step = 1;
            for (int i = 0; i < 25 && Math.Abs(step) >= 1e-6; i++)
            {
                double ahead = miss(x + 1), here = miss(x);
                step = Math.Min(x - here / (ahead - here), Number(Saved.Element("MaxVal"))) - x;
                x += step;
            }
        }
    }
}
